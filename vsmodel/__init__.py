"""A modeling language for nonconvex, nonsmooth optimisation."""

# Names load on first use, so that the command line can take charge of Ctrl-C before NumPy is imported.
from importlib import import_module

TYPE_CHECKING = False
if TYPE_CHECKING:
    from vsmodel.api import Solver, compile, solve
    from vsmodel.errors import ConvergenceWarning, ModelError
    from vsmodel.estimator import ModelClassifier as ModelClassifier
    from vsmodel.estimator import ModelRegressor as ModelRegressor
    from vsmodel.io import load_result
    from vsmodel.result import Result

__version__ = "0.1.0"
__all__ = ["ConvergenceWarning", "ModelError", "Result", "Solver", "compile", "load_result", "solve"]

_HOMES = {
    "ConvergenceWarning": "errors",
    "ModelError": "errors",
    # Not in __all__, because they need scikit-learn.
    "ModelClassifier": "estimator",
    "ModelRegressor": "estimator",
    "Result": "result",
    "Solver": "api",
    "compile": "api",
    "load_result": "io",
    "solve": "api",
}


def __getattr__(name: str) -> object:
    from importlib.util import find_spec

    if name in _HOMES:
        return globals().setdefault(name, getattr(import_module(f"vsmodel.{_HOMES[name]}"), name))
    if name.isidentifier() and not name.startswith("_") and find_spec(f"vsmodel.{name}"):
        return import_module(f"vsmodel.{name}")
    raise AttributeError(f"module 'vsmodel' has no attribute {name!r}")


def __dir__() -> list[str]:
    names = {*globals(), *__all__, *(_HOMES[name] for name in __all__)}
    return sorted(names - {"TYPE_CHECKING", "import_module"})
