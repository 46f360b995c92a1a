import json
import pickle
import shutil
import subprocess

import numpy as np
import pytest

import vsmodel
from vsmodel.atoms.registry import ATOMS
from vsmodel.cli.main import main

SPLIT = """
data C = [[3, 0, 0], [0, 1, 0]]
param mu = 5
var x[3]
var y[3]
convex f = 0.5 * sum_squares(C @ x - 1)
weakly convex g = mcp(2 * y, mu / 50, 8)
smooth H = mu / 2 * sum_squares(x - y)
minimize f + g + H
"""
FACTORS = "var W[3, 2]\nvar H[2, 3]\nminimize sum_squares(W @ H - 1) + l0(H)\nsubject to W >= 0"
IMAGE = "var u[4, 4]\nminimize sum_squares(u - eye(4)) + 0.1 * tv(u)"
AWKWARD = """
data größe_1 = [1, 2, 3]
var λ[3]
var 変数[2, 2]
minimize sum_squares(conv(λ, [1, 2], "reflect") - größe_1) / 3 + nuclear(変数) + 1e-9 * sum(exp(λ[1:])^2)
subject to norm2(λ) <= 2, 変数.T[0] == 1  # 100% & more
"""


def explained(model, **options):
    return vsmodel.compile(model, **options).explain()


def verdicts(model, **options):
    return {a["statement"]: a["holds"] for a in explained(model, **options).facts["assumptions"]}


@pytest.mark.parametrize("method", ["auto", "vsapg", "palm"])
def test_the_declared_split(method):
    facts = explained(SPLIT, method=method).facts
    assert [(term["part"], term["text"]) for term in facts["terms"]] == [
        ("f", "0.5 * sum_squares(C @ x - 1)"),
        ("g", "mcp(2 * y, 0.02 * mu, 8)"),
        ("H", "0.5 * mu * sum_squares(x - y)"),
    ]
    assert ("composite" in facts["terms"][1]["treatment"]) == (method == "vsapg")
    assert facts["gradient"] == {
        "f": {"x": "C.T @ (C @ x - 1)"},
        "H": {"x": "mu * (x - y)", "y": "-mu * (x - y)"},
    }
    assert facts["constants"] == pytest.approx({"rho": 1 / 8, "norm_A": 2, "L11": 5, "L12": 5, "L22": 5})


@pytest.mark.parametrize(
    ("model", "options", "said"),
    [
        (SPLIT, {}, "O(k^-0.333) for the model as written"),
        (IMAGE, {"theta": 0.5}, "O(k^-0.25), but only for the smoothed model"),
        (IMAGE + "\nsubject to u >= 0", {}, "not established"),
        (SPLIT, {"alpha": 0.9}, "Step 1"),
        (SPLIT, {"sigma": 0.5}, "sigma is not below"),
        (SPLIT, {"tau": 1e-4}, "constant tau"),
        (SPLIT, {"L22": 1}, "below the derived bound"),
        (SPLIT, {"multipliers": True}, "`multipliers = true`"),
        (SPLIT, {"continuation": True}, "`continuation = true`"),
        (SPLIT, {"method": "auto"}, "does not cover auto"),
    ],
)
def test_the_guarantee(model, options, said):
    facts = explained(model, **{"method": "vsapg"} | options).facts
    assert said in facts["guarantee"][0]
    assert (
        facts["covered"]
        == ("O(k" in said)
        == ("theorem covers" in facts["guarantee"][1])
        == bool(facts["bound"])
    )


@pytest.mark.parametrize(
    ("terms", "statement", "holds"),
    [
        ("norm1(diff(x))", "A is surjective", True),
        ("norm1(grad(x))", "A is surjective", False),
        ("norm1([[1, 2, 3], [2, 4, 6]] @ x)", "A is surjective", False),
        ("norm1([[1, 2, 3], [2, 4, 7]] @ x)", "A is surjective", True),
        ("l0(x)", "g is weakly convex", False),
        ("lhalf(x)", "g is Lipschitz", None),
        ("sum(x^4)", "the partial gradients of H are Lipschitz", None),
        ("sum(x^4) - sum(cos(x)) + hinge(x)", "the objective is bounded below", True),
        ("sum(x^3)", "the objective is bounded below", None),
        ("-2 * sum(x^2)", "the objective is bounded below", None),
        ("max(x)", "the objective is bounded below", None),
    ],
)
def test_assumptions(terms, statement, holds):
    assert verdicts(f"var x[3]\nminimize sum_squares(x - 1) + {terms}")[statement] is holds


@pytest.mark.parametrize(
    "term",
    [
        "mean(abs(A @ x - 1))",
        "sum([1, 0, 2] * abs(x)) + 0 * norm2(x) + sum(max(x, 2 * x))",
        "scad(norms(x, groups = [0, 0, 1]), 0.5, 3) + norminf(A @ x) + std(x)",
        "huber(svals(reshape(x, 3, 1)), 1) + pinball(x, 0.3) + tv(x) / 3",
        "sum(min(abs(x), 0.5))",
    ],
)
def test_the_terms_add_up_to_the_objective(term):
    head = "data A = randn(2, 3)\nvar x[3] init [0.3, -1, 2]\n"
    printed = " + ".join(t["text"] for t in explained(f"{head}minimize {term}").facts["terms"])
    model = vsmodel.compile(f"{head}minimize x @ x\nreport a = {term}\nreport b = {printed}")._compiled.model
    reports = model.at([np.array([0.3, -1, 2])]).reports()
    assert reports["b"] == pytest.approx(reports["a"])


def test_a_derivation_is_shown_and_not_taken_as_proof(monkeypatch):
    monkeypatch.setattr(ATOMS["mcp"], "derivation", ["A kink at <b>0</b>, $1."], raising=False)
    monkeypatch.setattr(ATOMS["mcp"], "rho_is_proved", False, raising=False)
    explanation = explained(SPLIT)
    assert "A kink at <b>0</b>, $1." in explanation and "<b>" not in explanation._repr_markdown_()
    assert verdicts(SPLIT)["g is weakly convex"] is None


def test_a_penalty_of_the_user():
    model = (
        "penalty clip(t, a) = a * abs(t)\nvar x[3]\nminimize sum_squares(x - 1) + 2 * clip(diff(x), a = 3)"
    )
    explanation = explained(model)
    assert explanation.facts["terms"][0]["text"] == "2 * clip(diff(x), a = 3)" and "kink" in explanation
    assert all(verdicts(model).values())


def test_it_is_a_readable_string():
    explanation = explained(FACTORS, method="palm")
    assert isinstance(explanation, str) and repr(explanation) == explanation and "backtracking" in explanation
    assert pickle.loads(pickle.dumps(explanation)).latex == explanation._repr_latex_()


def test_the_command(tmp_path, capsys):
    (tmp_path / "m.vsm").write_text(FACTORS)
    assert main(["explain", str(tmp_path / "m.vsm"), "--json"]) == 0
    document = json.loads(capsys.readouterr().out)
    assert document["constants"]["L11"] is None and document["text"] == explained(FACTORS)
    assert main(["explain", str(tmp_path / "m.vsm"), "--latex"]) == 0
    assert capsys.readouterr().out == document["latex"] + "\n"


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_latex_compiles(tmp_path):
    parts = [explained(model).latex for model in (FACTORS, IMAGE, AWKWARD)]
    body = "\n".join([*parts, explained(SPLIT, method="vsapg", alpha=0.9).latex])
    document = (
        f"\\documentclass{{article}}\\usepackage{{amsmath}}\\begin{{document}}\n{body}\n\\end{{document}}"
    )
    (tmp_path / "e.tex").write_text(document, "utf-8")
    ran = subprocess.run(["pdflatex", "-interaction=nonstopmode", "e.tex"], cwd=tmp_path, capture_output=True)
    assert ran.returncode == 0, ran.stdout.decode(errors="replace")


@pytest.mark.parametrize(("formula", "holds"), [("abs(t)", True), ("abs(t) + exp(-t^2) + atan(t)", None)])
def test_a_searched_rho_is_not_a_proof(formula, holds):
    model = f"penalty p(t) = {formula}\nvar x[3]\nminimize sum_squares(x - 1) + p(diff(x))"
    assert verdicts(model)["g is weakly convex"] is holds
