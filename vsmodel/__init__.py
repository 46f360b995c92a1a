"""A modeling language for nonconvex, nonsmooth optimisation."""

from typing import Any

from vsmodel.api import Solver, compile, solve
from vsmodel.errors import ConvergenceWarning, ModelError
from vsmodel.io import load_result
from vsmodel.result import Result

__version__ = "0.1.0"
__all__ = ["ConvergenceWarning", "ModelError", "Result", "Solver", "compile", "load_result", "solve"]


def __getattr__(name: str) -> Any:
    # Not in __all__, because it needs scikit-learn.
    if name == "ModelRegressor":
        from vsmodel.estimator import ModelRegressor

        return ModelRegressor
    raise AttributeError(f"module 'vsmodel' has no attribute {name!r}")
