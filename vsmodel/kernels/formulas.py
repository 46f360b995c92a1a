"""Formulas that compiled loops share with the engines. A loop that imports one gets it compiled."""

from __future__ import annotations


def momentum_weight(streak: int) -> float:
    return streak / (streak + 3)
