"""A scikit-learn regressor defined by model text."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from vsmodel.api import Solver
from vsmodel.compiler import Compiler
from vsmodel.errors import ModelError, fault, import_extra, suggest
from vsmodel.io import Dataset, as_dataset, check_row_order
from vsmodel.selection.predictor import Predictor
from vsmodel.syntax import tree

import_extra("sklearn", "sklearn", "ModelRegressor")

from sklearn.base import BaseEstimator, RegressorMixin  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402


class ModelRegressor(RegressorMixin, BaseEstimator):
    """Fits a model. Each of its `param`s is a parameter here too, with None for the model's own value.

    model       model text, or the Path of a .vsm file
    prediction  an expression, or the name of a `let` or `report`. By default it is the one named
                `prediction`, or else what the objective's residual compares with the target.
    features    the `data` that X fills: by default `X`, or else the first
    target      the `data` that y fills: by default `y`, or else the next
    data        values for the model's other `data`
    method      as in `vsmodel.solve`
    options     further arguments of `Solver.solve`, such as {"tol": 1e-8, "starts": 5}

    Fitting sets `result_` and `n_iter_`, and `coef_` and `intercept_` if the prediction is affine in X.
    """

    def __init__(
        self,
        model: str | Path,
        *,
        prediction: str | None = None,
        features: str | None = None,
        target: str | None = None,
        data: Mapping[str, Any] | None = None,
        method: str | None = None,
        options: Mapping[str, Any] | None = None,
        **params: Any,
    ) -> None:
        self.model, self.prediction, self.features, self.target = model, prediction, features, target
        self.data, self.method, self.options = data, method, options
        self._params = params

    def _statements(self) -> tuple[tree.Statement, ...]:
        """Empty for a faulty model: scikit-learn wants it reported by `fit`, and no earlier."""
        try:
            return Compiler(self.model).statements
        except ModelError:
            return ()

    def _declared(self, kind: str) -> dict[str, tree.Statement]:
        return {s.name.name: s for s in self._statements() if s.kind == kind and s.name}

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return dict.fromkeys(self._declared("param")) | self._params | super().get_params(deep)

    def set_params(self, **params: Any) -> ModelRegressor:
        own = self._get_param_names()
        for name in params.keys() & own:
            setattr(self, name, params.pop(name))
        known = self.get_params()
        for name in params:
            if name not in known:
                hint = suggest(name, known) or f"there are: {', '.join(known)}"
                raise ValueError(f"Invalid parameter {name!r} for ModelRegressor; {hint}")
        self._params = self._params | params
        return self

    def __repr__(self, N_CHAR_MAX: int = 700) -> str:
        given = (f"{name}={value!r:.70}" for name, value in self.get_params().items() if value is not None)
        return f"{type(self).__name__}({', '.join(given)})"

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        mentioned = {name for s in self._statements() for e in s.expressions for name in tree.names_in(e)}
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = not mentioned.isdisjoint(("fill", "known"))
        return tags

    def _checks(self) -> dict[str, Any]:
        finite = "allow-nan" if self.__sklearn_tags__().input_tags.allow_nan else True
        return {"accept_sparse": ("csr", "csc"), "dtype": np.float64, "ensure_all_finite": finite}

    def _data_names(self) -> tuple[str, str]:
        statements = Compiler(self.model).statements
        names = list(dict.fromkeys(s.name.name for s in statements if s.kind == "data" and s.name))
        others = iter(name for name in names if name not in (self.features or "X", self.target or "y"))
        features = self.features or ("X" if "X" in names else next(others, None))
        target = self.target or ("y" if "y" in names else next(others, None))
        if features not in names or target not in names or features == target:
            hint = f"features= and target= choose among its data: {', '.join(names) or 'none'}"
            raise fault("the model needs one `data` for the features and another for the target", hint)
        assert features and target
        for name in self._declared("param").keys() & self._get_param_names():
            raise fault(f"`param {name}` has the name of one of ModelRegressor's arguments", "rename it")
        return features, target

    def fit(self, X: Any, y: Any) -> ModelRegressor:
        features, target = self._data_names()
        several = len(self._declared("data")[target].items) == 2
        check_row_order({"X": X, "y": y})
        X, y = validate_data(self, X, y, y_numeric=True, multi_output=several, **self._checks())
        columns = tuple(self.feature_names_in_) if hasattr(self, "feature_names_in_") else None
        given = Dataset(as_dataset(features, X).values, columns)
        params = {name: value for name, value in self._params.items() if value is not None}
        solver = Solver(self.model, {**(self.data or {}), features: given, target: y}, params, self.method)
        predictor = Predictor(solver._instance, features, target, self.prediction)
        self.result_ = solver.solve(**(self.options or {}))
        predictor.learn(solver._instance, self.result_)
        self.n_iter_, self._predictor = self.result_.iterations, predictor
        for name in ("coef_", "intercept_"):
            self.__dict__.pop(name, None)
        if line := predictor.coefficients(X.shape[1]):
            self.coef_, self.intercept_ = line
        return self

    def predict(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return self._predictor(validate_data(self, X, reset=False, **self._checks()))
