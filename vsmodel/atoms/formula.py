"""The words an atom's formulas may use.

Here they are NumPy's. `kernels/codegen.py` binds the same names to scalar versions, so one formula
serves arrays and compiled loops. Both sides of a `where` are evaluated, so neither may raise.
"""

# ruff: noqa: F401
from numpy import arccos, copysign, cos, exp, inf, log, log1p, maximum, minimum, pi, sin, sqrt, tanh, where
