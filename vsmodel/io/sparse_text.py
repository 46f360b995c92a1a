"""Matrix Market and LIBSVM files."""

from __future__ import annotations

import io
import re
from array import array
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from vsmodel.errors import fault
from vsmodel.io.archives import Archive
from vsmodel.io.dataset import dense_floats, sparse_floats, squeeze_vector
from vsmodel.io.files import reading
from vsmodel.io.names import quoted
from vsmodel.io.text import read_lines
from vsmodel.limits import check_array_size

# A time of day, such as 10:30, is not enough to go on.
LIBSVM_LINE = re.compile(r"\s*[-+.\deE]+(\s+qid:\d+)?(\s+\d+:[-+.\deE]+)+\s*(#.*)?")
TIME_OF_DAY = re.compile(r"\s*\S+\s+\d\d:\d\d\s*")


def read_matrix_market(path: Path) -> Any:
    from scipy.io import mminfo, mmread

    lines = [line.strip().replace("\u2212", "-") for line in read_lines(path)]
    content = "\n".join([*lines, ""]).encode()
    with reading(path, "a Matrix Market file"):
        rows, columns, entries, storage, field, symmetry = mminfo(io.BytesIO(content))
        if symmetry != "general" and rows != columns:
            raise fault(f"{path} calls a matrix of {rows} by {columns} {symmetry}")
        check_array_size((rows, columns) if storage == "array" else (max(rows, columns, entries),), str(path))
        if storage == "array" and symmetry != "general":
            entries = rows * (rows + (-1 if symmetry == "skew-symmetric" else 1)) // 2
        _check_entries(lines, entries, 2 * (storage != "array"), field, path)
        if rows * columns == 0:
            return np.zeros((rows, columns))
        matrix = mmread(io.BytesIO(re.sub(rb"(?<=\s)\+", b"", content)))
    if storage == "array":
        return squeeze_vector(dense_floats(matrix, str(path)))
    return sparse_floats(matrix, str(path))


def _check_entries(lines: list[str], declared: int, indices: int, field: str, path: Path) -> None:
    """SciPy's reader stops at the first stray character of a line, and would take 1,5 for 1."""
    integer, real = r"[-+]?\d+", r"[-+]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?|inf|infinity|nan)"
    fields = [integer] * indices + {"pattern": [], "integer": [integer], "complex": [real, real]}.get(
        field, [real]
    )
    entry = re.compile(r"[ \t]+".join(fields), re.ASCII | re.IGNORECASE)
    count = -1  # The line of sizes comes first.
    for number, line in enumerate(lines, 1):
        if line and line[0] != "%":
            count += 1
            if count and not entry.fullmatch(line):
                raise fault(f"{path}, row {number} is {quoted(line)}, not an entry of a {field} matrix")
    if count != declared:
        raise fault(f"{path} holds {count:,} entries, but its header declares {declared:,}")


def looks_like_libsvm(lines: list[str]) -> bool:
    head = islice((line for line in lines if line.strip() and not line.startswith("#")), 20)
    return any(
        ":" in line and LIBSVM_LINE.fullmatch(line) and not TIME_OF_DAY.fullmatch(line) for line in head
    )


def open_libsvm(lines: list[str], path: Path) -> Archive:
    """Feature numbers count from 1, unless the file holds a 0."""
    from scipy import sparse

    labels, values, features, row_ends = array("d"), array("d"), array("q"), array("q", [0])
    for number, line in enumerate(lines, 1):
        tokens = line.partition("#")[0].replace("\u2212", "-").split()
        if not tokens:
            continue
        token = tokens[0]
        try:
            labels.append(float(token))
            for token in tokens[1:]:
                feature, _, value = token.partition(":")
                if feature != "qid":
                    features.append(int(feature if feature.isdecimal() else ""))
                    values.append(float(value))
        except (ValueError, OverflowError):
            raise fault(
                f"{path}, row {number} holds {quoted(token)}", "a LIBSVM row looks like: -1 3:0.5 7:2"
            ) from None
        if len(set(features[row_ends[-1] :])) < len(features) - row_ends[-1]:
            raise fault(f"{path}, row {number} gives a feature twice")
        row_ends.append(len(features))
    if not features:
        raise fault(f"{path} holds no features", "a LIBSVM row looks like: -1 3:0.5 7:2")
    columns = np.array(features)
    first_feature = min(1, int(columns.min()))
    columns -= first_feature
    shape = (len(labels), int(columns.max()) + 1)
    check_array_size((max(shape),), f"one side of {path}")
    index_type = np.int32 if len(values) < 2**31 else np.int64
    indices = (columns.astype(index_type), np.array(row_ends, dtype=index_type))
    matrix = sparse_floats(sparse.csr_array((np.array(values), *indices), shape=shape), str(path))
    return Archive({"X": lambda: matrix, "y": lambda: np.array(labels)}, first_feature=first_feature)
