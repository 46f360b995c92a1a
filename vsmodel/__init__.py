"""A modeling language for nonconvex, nonsmooth optimisation."""

from vsmodel.api import Solver, compile, solve
from vsmodel.errors import ConvergenceWarning, ModelError
from vsmodel.io import load_result
from vsmodel.result import Result

__version__ = "0.1.0"
__all__ = ["ConvergenceWarning", "ModelError", "Result", "Solver", "compile", "load_result", "solve"]
