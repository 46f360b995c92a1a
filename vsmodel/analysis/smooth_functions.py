"""What is known of each smooth function of one entry, beyond its formula."""

from __future__ import annotations

from typing import NamedTuple

from vsmodel.analysis.graph import Entrywise, Node


class Traits(NamedTuple):
    # Whether it is increasing and convex (1) or increasing and concave (-1), for the composition rules.
    increasing_curvature: int = 0
    # Whether it levels off far from zero.
    saturates: bool = False
    bounded: bool = False
    nonnegative: bool = False
    # Whether it is undefined for some arguments.
    has_domain: bool = False


TRAITS = {
    "exp": Traits(1, saturates=True, nonnegative=True),
    "log": Traits(-1, has_domain=True),
    "log1p": Traits(-1, has_domain=True),
    "sin": Traits(bounded=True),
    "cos": Traits(bounded=True),
    "tanh": Traits(saturates=True, bounded=True),
    "atan": Traits(saturates=True, bounded=True),
    "sigmoid": Traits(saturates=True, bounded=True, nonnegative=True),
    "softplus": Traits(1, saturates=True, nonnegative=True),
    "rel_entr": Traits(has_domain=True),
    "multiply": Traits(),
    "power": Traits(has_domain=True),
    # A negative power that is undefined below zero.
    "one_sided_power": Traits(nonnegative=True, has_domain=True),
    "abs_power": Traits(nonnegative=True),
    "positive_power": Traits(1, nonnegative=True),
}


def traits_of(node: Node) -> Traits:
    return TRAITS[node.function] if isinstance(node, Entrywise) else Traits()
