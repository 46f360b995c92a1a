"""A difference of neighbouring slices is `diff`, and no other sum of slices is."""

import numpy as np
import pytest

from vsmodel.compiler import Compiler
from vsmodel.operators.algebra import split_number
from vsmodel.operators.differences import Difference


@pytest.mark.parametrize(
    "expression, is_difference",
    [
        ("x[1:] - x[:-1]", True),
        ("x[:3, :] - x[1:4]", True),
        ("3 * x[:, 1:] - 3 * x[:, 0:4]", True),
        ("x[1:] + x[:-1]", False),
        ("2 * x[1:] - x[:-1]", False),
        ("x[2:] - x[:-2]", False),
        ("x[1:, 1:] - x[:-1, :-1]", False),
        ("x[1:, :2] - x[:-1, :2]", False),
        ("x[:0:-1] - x[:-1]", False),
        ("x[1:, 0] - x[:-1, 0]", False),
    ],
)
def test_slices_are_recognised_and_keep_their_values(expression, is_difference, rng):
    (term,) = Compiler(f"var x[4, 5]\nminimize sum_squares({expression})").lowered({}, {})[1].smooth
    x = rng.standard_normal((4, 5))
    assert isinstance(split_number(term.affine.parts[0])[1], Difference) == is_difference
    assert np.allclose(term.affine([x]), eval(expression, {"x": x}))
