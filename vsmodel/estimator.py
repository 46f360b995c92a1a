"""A scikit-learn regressor and classifier defined by model text."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from types import MethodType
from typing import Any, Self

import numpy as np

from vsmodel import io
from vsmodel.api import solve_instance
from vsmodel.arrays import Array, Numbers, show_shape
from vsmodel.compiler import Compiler
from vsmodel.errors import Diagnostic, ModelError, fault, import_extra, suggest
from vsmodel.instance import Instance
from vsmodel.io.frames import index_of, is_frame
from vsmodel.io.objects import number_array
from vsmodel.prediction.finding import Wanted
from vsmodel.prediction.learning import Learner
from vsmodel.prediction.outline import Outline
from vsmodel.prediction.predicting import coefficients, usable
from vsmodel.syntax import tree

import_extra("sklearn", "sklearn", "a scikit-learn estimator")

from scipy.special import expit, softmax  # noqa: E402
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin  # noqa: E402
from sklearn.utils.multiclass import check_classification_targets  # noqa: E402
from sklearn.utils.validation import (  # noqa: E402
    check_array,
    check_consistent_length,
    check_is_fitted,
    column_or_1d,
    validate_data,
)

WEIGHTS = "sample_weight"


class _Unweighted(ModelError, ValueError):
    """A fault in the model, which scikit-learn expects as a ValueError."""


class _WeightsIfDeclared:
    """scikit-learn asks the signature of `fit` whether it takes weights, and that depends on the model."""

    def __init__(self, fit: Callable[..., Any]) -> None:
        def without_weights(estimator: Any, X: Any, y: Any, *more: Any, **named: Any) -> Any:
            return fit(estimator, X, y, *more, **named)

        without_weights.__name__ = fit.__name__
        self.fit, self.without_weights = fit, without_weights

    def __get__(self, estimator: _ModelEstimator | None, owner: type) -> Callable[..., Any]:
        if estimator is None:
            return self.fit
        return MethodType(
            self.fit if WEIGHTS in estimator._declared("data") else self.without_weights, estimator
        )


class _ModelEstimator(BaseEstimator):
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
        encode: bool = False,
        **params: Any,
    ) -> None:
        self.model, self.prediction, self.features, self.target = model, prediction, features, target
        self.data, self.method, self.options, self.encode = data, method, options, encode
        self._params = params

    def _statements(self) -> tuple[tree.Statement, ...]:
        """Empty for a faulty model: scikit-learn wants it reported by `fit`, and no earlier."""
        try:
            return Compiler(self.model).statements
        except ModelError:
            return ()

    def _declared(self, kind: str) -> dict[str, tree.Statement]:
        return {s.name.name: s for s in self._statements() if s.kind == kind and s.name}

    def _is_param(self, name: str) -> bool:
        if "_params" not in vars(self) or name.startswith("_") or name in vars(self):
            return False
        return name in self._params or name in self._declared("param")

    def __getattr__(self, name: str) -> Any:
        if not self._is_param(name):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return self._params.get(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if self._is_param(name):
            self._params = self._params | {name: value}
        else:
            super().__setattr__(name, value)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return dict.fromkeys(self._declared("param")) | self._params | super().get_params(deep)

    def set_params(self, **params: Any) -> Self:
        own = self._get_param_names()
        for name in params.keys() & own:
            setattr(self, name, params.pop(name))
        known = self.get_params()
        for name in params:
            if name not in known:
                hint = suggest(name, known) or f"there are: {', '.join(known)}"
                raise ValueError(f"Invalid parameter {name!r} for {type(self).__name__}; {hint}")
        self._params = self._params | params
        return self

    def __repr__(self, N_CHAR_MAX: int = 700) -> str:
        given = {name: value for name, value in self.get_params().items() if value is not None}
        shown = (f"{name}={value!r:.70}" for name, value in given.items() if name != "encode" or value)
        return f"{type(self).__name__}({', '.join(shown)})"

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self._fills_gaps(0)
        tags.input_tags.string = tags.input_tags.categorical = self.encode is True
        return tags

    def _fills_gaps(self, which: int) -> bool:
        """Whether the model handles gaps in the features (0) or in the target (1)."""
        try:
            name, outline = self._data_names()[which], Outline(Compiler(self.model).source, ())
        except ModelError:
            return False
        parts = (
            part for statement in outline.statements for expr in statement.expressions for part in expr.walk()
        )
        return any(
            (function := outline.function(part))
            and function.name in ("fill", "known")
            and outline.depends(part, [name])
            for part in parts
        )

    def _data_names(self) -> tuple[str, str]:
        statements = Compiler(self.model).statements
        names = list(dict.fromkeys(s.name.name for s in statements if s.kind == "data" and s.name))
        others = iter(
            name for name in names if name not in (self.features or "X", self.target or "y", WEIGHTS)
        )
        features = self.features or ("X" if "X" in names else next(others, None))
        target = self.target or ("y" if "y" in names else next(others, None))
        if features not in names or target not in names or features == target:
            hint = f"features= and target= choose among its data: {', '.join(names) or 'none'}"
            raise fault("the model needs one `data` for the features and another for the target", hint)
        assert features and target
        for name in self._declared("param").keys() & self._get_param_names():
            raise fault(
                f"`param {name}` has the name of one of {type(self).__name__}'s arguments", "rename it"
            )
        return features, target

    def _target_has_columns(self) -> bool:
        return len(self._declared("data")[self._data_names()[1]].items) == 2

    def _checked_features(self, X: Any, reset: bool) -> Any:
        """scikit-learn's checks, for its usual errors. A frame keeps its names and index."""
        if self.encode or (is_frame(X) and not reset):
            return validate_data(self, X, skip_check_array=True) if reset else X
        X = number_array(X, "`X`")[0] if isinstance(X, np.ma.MaskedArray) else X
        if is_frame(X):
            table = io.as_dataset(self._data_names()[0], X)
            validate_data(self, X, skip_check_array=True)
            check_array(
                table.values, ensure_all_finite="allow-nan" if self._fills_gaps(0) else True, input_name="X"
            )
            return table
        finite = "allow-nan" if self._fills_gaps(0) else True
        return validate_data(self, X, reset=reset, accept_sparse=("csr", "csc"), ensure_all_finite=finite)

    def _target(self, y: Any) -> io.Dataset:
        raise NotImplementedError

    def _set_coefficients(self, slopes: Array, offsets: Numbers) -> None:
        self.coef_, self.intercept_ = slopes, offsets

    def _weights(self, given: Any, rows: int) -> dict[str, Any]:
        declared = self._declared("data").get(WEIGHTS)
        if given is None:
            is_unset = declared and declared.value is None and WEIGHTS not in (self.data or {})
            return {WEIGHTS: np.ones(rows)} if is_unset else {}
        if declared is None:
            hint = f"declare `data {WEIGHTS}[m]`, and multiply each row's loss by it"
            raise _Unweighted(
                [Diagnostic(f"the model has no `data {WEIGHTS}`, so it would ignore the weights", hint)]
            )
        weights = io.as_dataset(WEIGHTS, np.full(rows, given) if np.isscalar(given) else given)
        if weights.values.shape != (rows,):
            raise ValueError(f"{WEIGHTS} has shape {weights.values.shape}, but there are {rows} rows")
        if not weights.values.any():
            raise ValueError("every weight is zero, and at least one must be non-zero")
        return {WEIGHTS: weights}

    @_WeightsIfDeclared
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        features, target = self._data_names()
        if y is None:
            raise ValueError(f"{type(self).__name__} requires y to be passed, but the target y is None")
        X, y = self._checked_features(X, reset=True), self._target(y)
        check_consistent_length(X.values if isinstance(X, io.Dataset) else X, y.values)
        data = {**(self.data or {}), features: X, target: y} | self._weights(sample_weight, len(y.values))
        params = {name: value for name, value in self._params.items() if value is not None}
        if not isinstance(self.prediction, str | None):
            raise fault("`prediction` must be one expression, as text", 'for example: prediction="X @ w + c"')
        wanted = Wanted(features, target, self.prediction, from_margin=isinstance(self, ClassifierMixin))
        instance = Instance(Compiler(self.model, self.encode), data, params, self.method, {}, wanted)
        # Before any time goes into the fit.
        if isinstance(
            plan := Learner(instance.compiler.source, wanted).plan(instance.compiled.model), Diagnostic
        ):
            raise ModelError([plan])
        self.result_ = solve_instance(instance, **(self.options or {}))
        self.n_iter_ = self.result_.iterations
        for name in ("coef_", "intercept_"):
            self.__dict__.pop(name, None)
        if line := coefficients(usable(self.result_.predictor)):
            self._set_coefficients(*line)
        return self

    def _prediction(self, X: Any) -> Array:
        check_is_fitted(self)
        (features,) = usable(self.result_.predictor).inputs
        prediction = self.result_.predict({features: self._checked_features(X, reset=False)})
        if np.iscomplexobj(prediction):
            raise fault(
                "the prediction is complex, and scikit-learn's are real", "predict its `real` or `abs`"
            )
        return prediction


class ModelRegressor(RegressorMixin, _ModelEstimator):
    """Fits a model. Each of its `param`s is a parameter here too, with None for the model's own value.

    model       model text, or the Path of a .vsm file
    prediction  an expression, or the name of a `let` or `report`. By default it is the one named
                `prediction`, or else what the objective's residual compares with the target.
    features    the `data` that X fills: by default `X`, or else the first
    target      the `data` that y fills: by default `y`, or else the next
    data        values for the model's other `data`
    method      as in `vsmodel.solve`
    options     further arguments of `Solver.solve`, such as {"tol": 1e-8, "starts": 5}
    encode      whether text and categorical columns become indicators

    `fit` takes `sample_weight` if the model declares `data sample_weight[m]`. It sets `result_` and
    `n_iter_`, and `coef_` and `intercept_` if the prediction is affine in X.
    """

    def _target(self, y: Any) -> io.Dataset:
        name = self._data_names()[1]
        is_plain = not (
            self.encode or isinstance(y, np.ma.MaskedArray) or is_frame(y) or index_of(y) is not None
        )
        dataset = io.Dataset(y) if is_plain else io.as_dataset(name, y, io.Selection(encode=self.encode))
        finite = "allow-nan" if self._fills_gaps(1) else True
        values = check_array(
            dataset.values, ensure_2d=False, dtype=np.float64, ensure_all_finite=finite, input_name="y"
        )
        if self._target_has_columns() or values.ndim == 1:
            return replace(dataset, values=values)
        return io.Dataset(column_or_1d(values, warn=True), index=dataset.index)

    def predict(self, X: Any) -> Array:
        return self._prediction(X)


class ModelClassifier(ClassifierMixin, _ModelEstimator):
    """Fits a model to classes, with the arguments of `ModelRegressor`.

    The model gets `y` as -1 for the first of `classes_` and 1 for the second, or as one column of 0 and 1
    for each class if it is declared with two dimensions. Its prediction is the score, and the probability
    is the sigmoid or softmax of that.
    """

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        with suppress(ModelError):
            tags.classifier_tags.multi_class = self._target_has_columns()
        return tags

    def _target(self, y: Any) -> io.Dataset:
        name = self._data_names()[1]
        if isinstance(y, np.ma.MaskedArray) or index_of(y) is not None:
            codes = io.as_labels(name, y)
            if codes is not None and np.isnan(codes.values).any():
                raise ValueError(
                    f"y has no class at index {np.isnan(codes.values).argmax()}: it is NaN or masked"
                )
        labels = column_or_1d(y, warn=True)
        check_classification_targets(labels)
        self.classes_, numbers = np.unique(labels, return_inverse=True)
        count = len(self.classes_)
        if count < 2:
            raise ValueError(f"a classifier needs two classes or more, but y has {count} class")
        if self._target_has_columns():
            columns = io.Axis(tuple(map(str, self.classes_)), f"`{name}`")
            return io.Dataset(np.eye(count)[numbers], (None, columns), index=index_of(y))
        if count > 2:
            raise ValueError(
                f"Only binary classification is supported. y has {count} classes; for more than two, "
                f"declare `data {name}[m, k]`, which gets one column for each"
            )
        return io.Dataset(2.0 * numbers - 1, index=index_of(y))

    def _set_coefficients(self, slopes: Array, offsets: Numbers) -> None:
        """With two classes, one row for the second against the first, as in scikit-learn."""
        slopes, offsets = np.atleast_2d(slopes), np.atleast_1d(offsets)
        if len(slopes) == 2:
            slopes, offsets = np.diff(slopes, axis=0), np.diff(offsets)
        super()._set_coefficients(slopes, offsets)

    def decision_function(self, X: Any) -> Array:
        scores = self._prediction(X)
        count = len(self.classes_)
        if count == 2 and scores.size == len(scores):
            return scores.ravel()
        if scores.shape[1:] != (count,):
            message = f"the prediction has {show_shape(scores.shape)}, but there are {count} classes"
            raise fault(message, "it needs one column for each class")
        return scores[:, 1] - scores[:, 0] if count == 2 else scores

    def predict_proba(self, X: Any) -> Array:
        scores = self.decision_function(X)
        return (
            np.column_stack([expit(-scores), expit(scores)]) if scores.ndim == 1 else softmax(scores, axis=1)
        )

    def predict(self, X: Any) -> Array:
        scores = self.decision_function(X)
        return self.classes_[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(axis=1)]
