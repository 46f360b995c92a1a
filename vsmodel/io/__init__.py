"""Data files in, results out. docs/data.md describes the formats."""

from vsmodel.io.dataset import Axis, Dataset
from vsmodel.io.destination import atomic_write, check_destination
from vsmodel.io.python_data import Inputs, admit, as_dataset, as_labels
from vsmodel.io.read import load_result, read_data, read_selected, read_start
from vsmodel.io.result_format import result_to_json
from vsmodel.io.row_order import check_row_order
from vsmodel.io.selection import Selection
from vsmodel.io.text import read_model_text
from vsmodel.io.write import write_array, write_result, write_table

__all__ = [
    "Axis",
    "Dataset",
    "Inputs",
    "Selection",
    "admit",
    "as_dataset",
    "as_labels",
    "atomic_write",
    "check_destination",
    "check_row_order",
    "load_result",
    "read_data",
    "read_model_text",
    "read_selected",
    "read_start",
    "result_to_json",
    "write_array",
    "write_result",
    "write_table",
]
