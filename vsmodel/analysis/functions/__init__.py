"""The language's functions. Importing the modules fills the one table that checking and the docs share."""

from vsmodel.analysis.functions import (
    arrays,
    complex_values,
    constants,
    convolution,
    einsum,
    entrywise,
    fourier,
    information,
    linear,
    penalties,
    reductions,
    sets,
)
from vsmodel.analysis.functions.table import FUNCTIONS, Function

__all__ = [
    "FUNCTIONS",
    "Function",
    "arrays",
    "complex_values",
    "constants",
    "convolution",
    "einsum",
    "entrywise",
    "fourier",
    "information",
    "linear",
    "penalties",
    "reductions",
    "sets",
]
