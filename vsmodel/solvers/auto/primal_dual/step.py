"""What the primal-dual engine needs of a way to take its step."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from vsmodel.arrays import Array, inner
from vsmodel.atoms.base import Proximable
from vsmodel.operators.affine import Affine
from vsmodel.problem.tape import SmoothTerm


@dataclass
class Dual:
    """A term that has a multiplier, and that multiplier's step."""

    function: Proximable
    affine: Affine
    multiplier: Array
    sigma: float = 0.0

    def ascended(self, ahead: list[Array], multiplier: Array) -> Array:
        shifted = multiplier * (1 / self.sigma)
        shifted += self.affine(ahead)
        return self.function.envelope_gradient(shifted, 1 / self.sigma)

    def slack(self, parts: list[Array]) -> float:
        """By how much the term exceeds its linearisation near its argument."""
        z = self.affine(parts)
        shifted = z + self.multiplier / self.sigma
        nearest = self.function.prox(shifted, 1 / self.sigma)
        work = self.sigma * inner(shifted - nearest, z - nearest)
        return abs(self.function.value(z) - self.function.value(nearest) - work)


class Shortfall(NamedTuple):
    """An estimate of the duality gap, in its two parts."""

    # Of the terms with multipliers. Longer dual steps lessen it.
    slack: float
    # What the net force on x could gain. Longer primal steps lessen it.
    residual: float


def residual_dual(term: SmoothTerm, parts: list[Array], sigma: float = 0.0) -> Dual:
    """A multiplier for a loss behind an operator, such as a blur, tames its conditioning."""
    assert term.affine is not None and term.function is not None
    return Dual(term.function, term.affine, term.slope(term.affine(parts)).copy(), sigma)


class Step:
    duals: list[Dual]
    # How many iterations one certificate costs, about.
    certificate_cost = 1
    # How many may pass before the driver gets a turn.
    batch = 1

    def advance(self, most: int, expired: Callable[[], bool] = lambda: False) -> int:
        """Takes at least one iteration and at most so many, which is within `batch`. Returns how many."""
        raise NotImplementedError

    def point(self) -> tuple[Array, list[Array]]:
        """x, and a multiplier for each of the problem's composite terms."""
        raise NotImplementedError

    def losses(self) -> dict[SmoothTerm, Array]:
        """The multipliers of the smooth terms that have one."""
        return {}

    def shortfall(self) -> Shortfall | None:
        """For a convex problem, if it can be had for far less than a certificate."""
        return None

    def travelled(self) -> list[tuple[float, float]]:
        """For each dual, since the last call: how far its multiplier moved, and how far its argument."""
        raise NotImplementedError

    def retune(self) -> None:
        """Fits the primal step to the duals' new ones, and starts afresh from where it is."""
        raise NotImplementedError

    def tilt(self) -> None:
        """Takes up a change made in place to the linear term, in a problem of squared distances.

        x jumps to where the multipliers now want it. If it lagged behind, it would damp a caller's momentum.
        """
        raise NotImplementedError

    def close(self) -> None:
        pass
