"""Optimal partitioning of a chain, with the pruning of Killick, Fearnhead and Eckley and a test of dominance.

Each candidate for the start of the last segment has a cost a |x - m|^2 + c in the value x at the chain's end.
A row of `table` holds its start, a, c and m.
"""

from __future__ import annotations

from math import inf, sqrt
from typing import Any


def partition(
    chain: Any,
    lower: float,
    upper: float,
    entry: Any,
    best: Any,
    starts: Any,
    table: Any,
    state: Any,
    work: int,
) -> None:
    """Goes on from `state`, which is the position and the number of candidates, for about so much work.

    best[t] becomes the least cost of the first t entries, and starts[t] the start of their last segment. A
    segment that starts at t begins with the cost entry[t] + prices[t].
    """
    centres, weights, springs, prices = chain
    (t, count), channels = state, centres.shape[1]
    while t < len(weights) and work > 0:
        level, spring, kept, work = entry[t] + prices[t], springs[t], 0, work - count - 1
        if spring == 0:
            level, count = inf, 0
        for j in range(count):
            a, c = table[j, 1], table[j, 2]
            if spring < inf:
                a = a * spring / (a + spring)
            if c + a * _outside(table, j, channels, lower, upper) >= level:
                continue
            if kept and a > 0 and level < inf:
                # It beats a new segment only within this reach of m, where an older one may beat it.
                reach = sqrt((level - c) / a) + _distance(table, kept - 1, j, channels)
                if table[kept - 1, 1] * reach * reach + table[kept - 1, 2] <= level:
                    continue
            for k in range(3 + channels):
                table[kept, k] = table[j, k]
            table[kept, 1], kept = a, kept + 1
        if spring == 0 or level < inf:
            # Where the chain is broken, the best segment so far goes on at no cost.
            table[kept, 0], table[kept, 2] = (starts[t], best[t]) if spring == 0 else (starts[0] + t, level)
            table[kept, 1], kept = 0.0, kept + 1
        least, count, weight = inf, kept, weights[t]
        for j in range(count):
            a, squares = table[j, 1], 0.0
            share = weight / (a + weight)
            for k in range(channels):
                miss = centres[t, k] - table[j, 3 + k]
                table[j, 3 + k] = table[j, 3 + k] + share * miss if a > 0 else centres[t, k]
                squares += miss * miss
            table[j, 1], table[j, 2] = a + weight, table[j, 2] + a * share * squares
            cost = table[j, 2] + (a + weight) * _outside(table, j, channels, lower, upper)
            if cost < least:
                least, starts[t + 1] = cost, int(table[j, 0])
        best[t + 1], t = least, t + 1
    state[0], state[1] = t, count


def _outside(table: Any, j: int, channels: int, lower: float, upper: float) -> float:
    squares = 0.0
    for k in range(3, 3 + channels):
        squares += max(lower - table[j, k], table[j, k] - upper, 0.0) ** 2
    return squares


def _distance(table: Any, i: int, j: int, channels: int) -> float:
    squares = 0.0
    for k in range(3, 3 + channels):
        squares += (table[i, k] - table[j, k]) ** 2
    return sqrt(squares)


def trace_back(starts: Any, jumps: Any) -> None:
    """Marks where segments start. Each row of `starts` may have one jump more than the row before."""
    t, layer = len(jumps), len(starts) - 1
    while t > 0:
        t, layer = starts[layer, t], max(layer - 1, 0)
        jumps[t] = True


def fit(values: Any, weights: Any, springs: Any) -> None:
    """Turns the centres into the minimiser under these springs. It overwrites the weights."""
    size, channels = values.shape
    for t in range(1, size):
        earlier, spring = weights[t - 1], springs[t]
        passed = earlier if spring == inf else earlier * spring / (earlier + spring)
        weights[t] += passed
        for k in range(channels):
            values[t, k] += passed / weights[t] * (values[t - 1, k] - values[t, k])
    for t in range(size - 1, 0, -1):
        share = weights[t - 1] / (weights[t - 1] + springs[t])
        for k in range(channels if springs[t] else 0):
            values[t - 1, k] = values[t, k] + share * (values[t - 1, k] - values[t, k])
