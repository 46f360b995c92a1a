"""The parts of a complex value."""

from __future__ import annotations

import numpy as np

from vsmodel.analysis import folding, pairs
from vsmodel.analysis.functions.table import function
from vsmodel.analysis.graph import Constant, Node

GROUP = "Complex values"


@function(GROUP, "real(z)", "the real part", "z", kind="linear")
def real(z: Node) -> Node:
    return pairs.part(z, 0)


@function(GROUP, "imag(z)", "the imaginary part", "z", kind="linear")
def imag(z: Node) -> Node:
    return pairs.part(z, 1)


@function(GROUP, "conj(z)", "the complex conjugate; `A.H` is `conj(A).T`", "z", kind="linear")
def conj(z: Node) -> Node:
    return pairs.conjugate(z)


@function(
    GROUP,
    "angle(z)",
    "the phase, in radians from −π to π",
    "z",
    constant_only="make the phase an unknown of its own, as in `r * exp(1j * phase)`",
    takes_complex=True,
)
def angle(z: Constant) -> Node:
    return folding.fold(np.angle, z)
