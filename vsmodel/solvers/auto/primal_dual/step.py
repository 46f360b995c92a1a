"""What the primal-dual engine needs of a way to take its step."""

from __future__ import annotations

from dataclasses import dataclass

from vsmodel.arrays import Array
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


def residual_dual(term: SmoothTerm, parts: list[Array], sigma: float = 0.0) -> Dual:
    """A multiplier for a loss behind an operator, such as a blur, tames its conditioning."""
    assert term.affine is not None and term.function is not None
    return Dual(term.function, term.affine, term.slope(term.affine(parts)).copy(), sigma)


class Step:
    duals: list[Dual]
    # How many iterations one certificate costs, about.
    certificate_cost = 1

    def advance(self, most: int) -> int:
        """Takes at least one iteration and at most so many. Returns how many."""
        raise NotImplementedError

    def point(self) -> tuple[Array, list[Array]]:
        """x, and a multiplier for each of the problem's composite terms."""
        raise NotImplementedError

    def travelled(self) -> list[tuple[float, float]]:
        """For each dual, since the last call: how far its multiplier moved, and how far its argument."""
        raise NotImplementedError

    def retune(self) -> None:
        """Fits the primal step to the duals' new ones, and starts afresh from where it is."""
        raise NotImplementedError

    def close(self) -> None:
        pass
