"""`einsum` and `@` on stacks, against NumPy and finite differences."""

import itertools

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import vsmodel

LENGTHS = {"i": 2, "j": 3, "k": 4, "l": 2, "r": 3}
FORMS = [
    *(
        "ij,jk",
        "ij,kj->ki",
        "ii",
        "iij->ji",
        "ijk->kij",
        "ij->",
        "i,j",
        "i,i",
        ",ij->ji",
        "ij,ij->i",
        "ij,j->ij",
    ),
    *("ijk,k->ji", "ij,kjl->ikl", "rij,rjk->kri", "rij,rj->ri", "ir,jr->ijr", "ij,jk->", "ijk,jkl->il"),
    *("ir,jr,kr->ijk", "i,ij,j", "ij,ji->", "ijk,ir,jl,k->rl"),
]


def check(text, reference, arrays, rng):
    """With each choice of which operands are unknown."""
    names = list("ABCD"[: len(arrays)])
    weights = rng.normal(size=np.shape(reference(*arrays)))
    for is_unknown in itertools.product([False, True], repeat=min(len(arrays), 3)):
        is_unknown = (*is_unknown, False)[: len(arrays)]
        head = [
            f"data given{n}\n" + (f"var {n} like" if u else f"let {n} =") + f" given{n}"
            for n, u in zip(names, is_unknown, strict=True)
        ]
        model = "\n".join([*head, "data w", "var c", f"minimize c + sum_squares({text} - w)"])
        data = {f"given{name}": array for name, array in zip(names, arrays, strict=True)}
        problem = vsmodel.compile(model, data | {"w": weights}, method="pg")._compiled.problem
        x = problem.join([*itertools.compress(arrays, is_unknown), 0.0])
        assert problem.objective(x) == pytest.approx(np.sum((reference(*arrays) - weights) ** 2))
        assert all(term.is_least_squares == (sum(is_unknown) == 1) for term in problem.smooth)
        direction, product = rng.normal(size=x.size), np.zeros(x.size)
        (up, after), (down, before) = (problem.smooth_gradient(x + h * direction) for h in (1e-6, -1e-6))
        assert (up - down) / 2e-6 == pytest.approx(after @ direction, rel=1e-3)
        for term in problem.smooth:
            term.at(problem.split(x)).add_hessian_product(problem.split(direction), problem.split(product))
        assert product == pytest.approx((after - before) / 2e-6, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize("form", FORMS)
def test_forms(form, rng):
    arrays = [rng.normal(size=[LENGTHS[k] for k in own]) for own in form.partition("->")[0].split(",")]
    text = f'einsum("{form}", {", ".join("ABCD"[: len(arrays)])})'
    check(text, lambda *arrays: np.einsum(form, *arrays), arrays, rng)


@pytest.mark.parametrize(
    "shapes", [((2, 3, 4), (4,)), ((3,), (2, 3, 4)), ((2, 3), (4, 3, 2)), ((2, 1, 2, 3), (4, 3, 2))], ids=str
)
def test_stacks(shapes, rng):
    arrays = [rng.normal(size=shape) for shape in shapes]
    check("A @ B", np.matmul, arrays, rng)
    if min(map(len, shapes)) > 1:
        check('einsum("...ij,...jk", A, B)', np.matmul, arrays, rng)


def test_complex_stacks(rng):
    A, X = (rng.normal(size=(2, 3, 3)) + 1j * rng.normal(size=(2, 3, 3)) for _ in range(2))
    result = vsmodel.solve(
        "data A\ndata B\nvar X like B\nminimize sum_squares(A @ X - B)", {"A": A, "B": A @ X}
    )
    assert result["X"] == pytest.approx(X, abs=1e-5)


@pytest.mark.filterwarnings("ignore::vsmodel.ConvergenceWarning")
def test_a_tensor_is_factorised(rng):
    T = np.einsum("ir,jr,kr->ijk", *(rng.random((n, 2)) for n in (5, 6, 7)))
    text = 'var A[5, 2]\nvar B[6, 2]\nvar C[7, 2]\nminimize sum_squares(einsum("ir,jr,kr->ijk", A, B, C) - T)'
    for method, share in (("auto", 1e-9), ("nipalm", 1e-2)):
        result = vsmodel.solve(
            f"data T\n{text}\nsubject to A >= 0, B >= 0, C >= 0",
            {"T": T},
            method=method,
            max_iter=1000 if method == "auto" else 100,
        )
        assert result.objective < share * np.sum(T**2)


def test_entries_of_a_tensor_too_large_to_form(rng):
    i, j, k = rng.integers(3000, size=(3, 50))
    head = 'data i\ndata j\ndata k\nvar A[3000, 2]\nlet T = einsum("ir,jr,kr->ijk", A, A + 1, A - 1)\n'
    text, data = (
        head + "minimize sum_squares(T[i, j, k] - 1)\nreport fit = T[i, j, k]",
        {"i": i, "j": j, "k": k},
    )
    with pytest.warns(vsmodel.ConvergenceWarning):
        result = vsmodel.solve(text, data, method="pg", max_iter=2)
    A = result["A"]
    assert result["fit"] == pytest.approx(np.sum(A[i] * (A[j] + 1) * (A[k] - 1), axis=1))
    assert result.objective == pytest.approx(np.sum((result["fit"] - 1) ** 2))
    with pytest.raises(vsmodel.ModelError, match="too large|limit"):
        vsmodel.compile(head + "minimize sum_squares(T)", data)


def test_sparse_data_and_sampled_products_stay_thin():
    X = scipy.sparse.eye_array(30000, format="csr")
    text = """data X\ndata i\nvar U[30000, 1]\nvar V[30000, 1]
    minimize sum_squares(einsum("ir,jr->ij", U, V)[i, i] - 1) + sum_squares(einsum("ij,jr->ir", X, U))"""
    problem = vsmodel.compile(text, {"X": X, "i": [4, 7]}, method="pg")._compiled.problem
    assert problem.objective(np.full(60000, 2.0)) == pytest.approx(18 + 4 * 30000)


def test_names_pair_along_a_letter():
    data = {"X": pd.DataFrame({"a": [1.0, 2], "b": [3.0, 4]}), "v": pd.Series({"b": 1.0, "a": 0.0})}
    text = 'data X\ndata v\nvar c\nminimize c^2\nreport r = einsum("ij,j->i", X, v)'
    assert vsmodel.solve(text, data)["r"] == pytest.approx([3, 4])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('einsum("ij,jk", A)', "for 2 array"),
        ('einsum("ijk", A)', "names 3 axes"),
        ('einsum("ij,ij->k", A, A)', "no operand has it"),
        ('einsum("ij->ii", A)', "twice"),
        ('einsum("ij,jk", A, A)', "`j` has the lengths 3 and 2"),
        ('einsum("ii", A)', "differ in length"),
        ('einsum("i1", A)', "only letters"),
        ('einsum("...j->j", A)', "needs `...` too"),
        ("einsum(A, A)", "text in quotes"),
        ("ones(2, 2, 3) @ A", "3 is not 2"),
        ("ones(2, 2, 2) @ ones(3, 2, 2)", "lengths 2 and 3"),
    ],
)
def test_refusals(text, words):
    with pytest.raises(vsmodel.ModelError, match=words):
        vsmodel.compile(f"var A[2, 3]\nminimize sum({text})")
