from pathlib import Path

import pytest

import vsmodel


@pytest.fixture
def examples():
    return Path(__file__).parents[2] / "examples"


@pytest.fixture
def solved(examples):
    def solve(name):
        result = vsmodel.solve(examples / f"{name}.vsm")
        assert result.status == "converged"
        return result

    return solve


@pytest.fixture
def mcp():
    def penalty(z, lam, gamma):
        size = abs(z).clip(max=gamma * lam)
        return (lam * size - size**2 / (2 * gamma)).sum()

    return penalty
