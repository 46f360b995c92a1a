"""Small models and tables that several test files share."""

import warnings

import numpy as np

import vsmodel

HEAD = "data X[m, n]\ndata y[m]\nparam lam = 0.1\nvar w[n]\nvar c\n"
LASSO = HEAD + "minimize sum_squares(X @ w + c - y) / (2 * m) + lam * norm1(w)\n"
STANDARDIZED = HEAD + (
    "let prediction = standardize(X) @ w + c\n"
    "minimize sum_squares(prediction - y) / (2 * m) + lam * norm1(w)\n"
)


def regression(rows=40, seed=0):
    """Columns of several scales and offsets, one of them idle."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, 4)) * [1, 5, 0.2, 1] + [0, 10, -1, 3]
    return X, X @ [1, 0.3, 0, -2] + 4 + 0.5 * rng.normal(size=rows)


def solved(text, encode=False, **data):
    """Declares what the text does not. Any warning is an error."""
    head = "".join(f"data {name}\n" for name in data if f"data {name}[" not in text)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return vsmodel.solve(head + text, data, encode=encode, tol=1e-9)


def reported(expression, encode=False, **data):
    return solved(f"var unused\nminimize unused^2\nreport it = {expression}", encode, **data)


def value(expression, encode=False, **data):
    return reported(expression, encode, **data)["it"]


def notes(text, encode=False, **data):
    head = "".join(f"data {name}\n" for name in data if f"data {name}[" not in text)
    return vsmodel.compile(head + text, data, encode=encode)._compiled.warnings
