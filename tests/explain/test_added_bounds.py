"""A nested function's added constraint is shown as what it is."""

import vsmodel


def test_the_constraint_names_its_bound():
    solver = vsmodel.compile("var x[3]\nminimize sum_squares(x - 1) + norm1(x)^2")
    assert "g: bound1 bounds norm1(x)" in str(solver.explain())
    assert list(solver.solve().multipliers) == ["bound1 bounds norm1(x)"]
