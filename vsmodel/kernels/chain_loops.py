"""The prox of piecewise linear functions of neighbours' differences: by a taut string, which is
quick on most signals (Condat, 2013), by dynamic programming, which is linear on all (Johnson, 2013), and for
an order by pooling adjacent violators. Limits on both sides have a dynamic program of their own.

A loop that takes `first` and `last` does only those entries, so that a long chain takes many short calls.

Weights, tilts, bounds and the links' slopes are each an array, or one float for all.
"""

from __future__ import annotations

from typing import Any

from vsmodel.kernels.formulas import at

inf: Any = None
maximum: Any = None
minimum: Any = None
uintp: Any = None


def taut_string(data: Any, links: Any, x: Any, state: Any, most_readings: int, budget: int) -> int:
    """Extends each level piece until no value keeps its multipliers within their links' slopes.

    What was read past the piece's end is read again. It gives up at `most_readings` for each entry, and
    returns -1. Otherwise it returns how far it has come, once that is the end or `budget` entries are read.
    """
    centres, weights, tilts = data
    size, first, incoming, allowed = len(x), int(state[0]), state[1], int(state[2])
    while first < size and budget > 0:
        origin, mass, moment = centres[first], 0.0, -incoming
        low, high, low_end, high_end, i, is_rise = -inf, inf, first, first, first, False
        while i < size:
            weight = at(weights, i)
            mass += weight
            moment += weight * (centres[uintp(i)] - origin) - at(tilts, i)
            falling, rising = (at(links[0], i), at(links[1], i)) if i < size - 1 else (0.0, 0.0)
            if moment + falling >= low * mass:
                if moment + falling > high * mass:
                    is_rise = True
                    break
                low, low_end = (moment + falling) / mass, i
            if moment + rising <= high * mass:
                if low_end < i and moment + rising < low * mass:
                    break
                high, high_end = (moment + rising) / mass, i
            i += 1
        end, level = (high_end, origin + high) if is_rise else (low_end, origin + low)
        for k in range(first, end + 1):
            x[uintp(k)] = level
        allowed += most_readings * (end + 1 - first) - (i - first)
        budget -= i + 1 - first
        if end < size - 1:
            incoming = at(links[1], end) if is_rise else at(links[0], end)
        first = end + 1
        if allowed < 0:
            return -1
    state[0], state[1], state[2] = first, incoming, allowed
    return first


def pool(data: Any, sign: float, pools: Any, top: int, first: int, last: int) -> int:
    """For sign * x in rising order: adds entries to the `top` pools so far, and returns their count.

    Noise makes each comparison a toss-up, so falling runs are first merged in passes without any branch.
    """
    centres, weights, tilts = data
    moments, masses, ends = pools
    for start in range(first, last, 2048):
        count, before = min(2048, last - start), inf
        for j in range(count):
            k, weight = uintp(top + j), at(weights, start + j)
            moments[k] = sign * (weight * centres[uintp(start + j)] - at(tilts, start + j))
            masses[k], ends[k] = weight, start + j + 1
        while 8 < count < 0.8 * before:
            before, count = count, _merge_falling_runs(pools, top, count)
        for j in range(top, top + count):
            moment, mass = moments[uintp(j)], masses[uintp(j)]
            while top > 0 and moments[uintp(top - 1)] / masses[uintp(top - 1)] >= moment / mass:
                top -= 1
                moment, mass = moment + moments[uintp(top)], mass + masses[uintp(top)]
            moments[uintp(top)], masses[uintp(top)], ends[uintp(top)] = moment, mass, ends[uintp(j)]
            top += 1
    return top


def _merge_falling_runs(pools: Any, first: int, count: int) -> int:
    moments, masses, ends = pools
    k, moment, mass, level = first, moments[first], masses[first], moments[first] / masses[first]
    for j in range(first + 1, first + count):
        own_moment, own_mass = moments[uintp(j)], masses[uintp(j)]
        own_level = own_moment / own_mass
        rises, level = int(own_level > level), own_level
        k, moment, mass = k + rises, (1 - rises) * moment + own_moment, (1 - rises) * mass + own_mass
        moments[uintp(k)], masses[uintp(k)], ends[uintp(k)] = moment, mass, ends[uintp(j)]
    return k + 1 - first


def forward(data: Any, links: Any, bounds: Any, memory: Any, first: int, last: int) -> None:
    """Minimises the entries out in turn. `floors` and `ceilings` tell where each lies, given the next.

    What is left is a function of one entry. Its derivative is piecewise linear: `knots` holds, in order,
    each corner's place and the change of slope and intercept there, and `state` the two outer pieces.
    """
    centres, weights, tilts = data
    knots, floors, ceilings, state = memory
    size = len(centres)
    head, tail, start, end = int(state[0]), int(state[1]), state[2], state[3]
    left_slope, left_level, right_slope, right_level = state[4], state[5], state[6], state[7]
    for i in range(first, last):
        weight = at(weights, i)
        level = at(tilts, i) - weight * centres[uintp(i)]
        left_slope, left_level = left_slope + weight, left_level + level
        right_slope, right_level = right_slope + weight, right_level + level
        start, end = maximum(start, at(bounds[0], i)), minimum(end, at(bounds[1], i))
        falling, rising = (at(links[0], i), at(links[1], i)) if i < size - 1 else (0.0, 0.0)
        floor, ceiling, kept = start, end, head
        if falling > -inf:
            while head < tail:
                k = uintp(3 * head)
                if (left_slope * knots[k] + left_level >= falling and knots[k] > floor) or knots[k] > end:
                    break
                floor, head = maximum(floor, knots[k]), head + 1
                left_slope, left_level = left_slope + knots[k + uintp(1)], left_level + knots[k + uintp(2)]
            floor = minimum(maximum((falling - left_level) / left_slope, floor), end)
            kept, head, k = head, head - 1, uintp(3 * head - 3)
            knots[k], knots[k + uintp(1)], knots[k + uintp(2)] = floor, left_slope, left_level - falling
            left_slope, left_level, start = 0.0, falling, -inf
        if rising < inf:
            while tail > kept:
                k = uintp(3 * tail - 3)
                if (right_slope * knots[k] + right_level <= rising and knots[k] < ceiling) or knots[
                    k
                ] < floor:
                    break
                ceiling, tail = minimum(ceiling, knots[k]), tail - 1
                right_slope, right_level = (
                    right_slope - knots[k + uintp(1)],
                    right_level - knots[k + uintp(2)],
                )
            ceiling = maximum(minimum((rising - right_level) / right_slope, ceiling), floor)
            tail, k = tail + 1, uintp(3 * tail)
            knots[k], knots[k + uintp(1)], knots[k + uintp(2)] = ceiling, -right_slope, rising - right_level
            right_slope, right_level, end = 0.0, rising, inf
        if falling == rising:
            # The chain is cut here, and no rounding shall pass.
            head = tail = size
        floors[uintp(i)], ceilings[uintp(i)] = floor, ceiling
    state[0], state[1], state[2], state[3] = head, tail, start, end
    state[4], state[5], state[6], state[7] = left_slope, left_level, right_slope, right_level


def backward(floors: Any, ceilings: Any, first: int, last: int) -> None:
    """Leaves the answer in `floors`."""
    x = floors[last]
    for i in range(last - 1, first - 1, -1):
        floors[uintp(i)] = x = minimum(maximum(x, floors[uintp(i)]), ceilings[uintp(i)])


def _push(pieces: Any, top: int, way: int, length: float, birth: float) -> int:
    """Onto a stack that grows that way. Returns its new top."""
    if length > 0 and pieces[uintp(top)] > 0 and pieces[uintp(top + 1)] == birth:
        pieces[uintp(top)] += length
    elif length != 0:
        top += 2 * way
        pieces[uintp(top)], pieces[uintp(top + 1)] = length, birth
    return top


def walk_limits(data: Any, limits: Any, bounds: Any, memory: Any, budget: int) -> int:
    """Minimises the entries out in turn, under limits on their differences, and leaves in x where each would
    lie but for the later ones. Returns how far it has come, once that is the end or `budget` is spent.

    The derivative of what is left is kept as two stacks of pieces, below its zero and above. Each is a length
    and the total weight at its birth, from which its slope follows. A negative length is a jump's height.
    """
    (centres, weights), (pieces, x, state) = data, memory
    size, i, below, above = len(x), int(state[0]), int(state[1]), int(state[2])
    zero, total, start, end = state[3], state[4], state[5], state[6]
    while i < size and budget > 0:
        total += at(weights, i)
        start, end = maximum(start, at(bounds[0], i)), minimum(end, at(bounds[1], i))
        pull = at(weights, i) * (centres[uintp(i)] - zero)
        way = 1 if zero < start or (zero <= end and pull > 0) else -1
        ahead, behind = (above, below) if way > 0 else (below, above)
        near, far = (start - zero, end - zero) if way > 0 else (zero - end, zero - start)
        pull, gone, first = way * pull, 0.0, ahead
        while True:
            length, birth = pieces[uintp(ahead)], pieces[uintp(ahead + 1)]
            rise = -length if length < 0 else length * (total - birth)
            reached = gone + maximum(length, 0.0)
            if (not rise < pull and not reached < near) or reached > far:
                break
            pull, gone = pull - rise, reached
            behind = _push(pieces, behind, way, length, birth)
            ahead += 2 * way
        if length < 0:
            part, pull = -maximum(pull, 0.0), minimum(pull, 0.0)
            pieces[uintp(ahead)] = minimum(length - part, -1e-300)
        else:
            wanted = pull / (total - birth)
            part = minimum(maximum(minimum(maximum(wanted, near - gone), far - gone), 0.0), length)
            pull, gone = (pull - part * (total - birth)) * (part != wanted), gone + part
            pieces[uintp(ahead)] = length - part
        budget -= 1 + abs(ahead - first) // 2
        behind = _push(pieces, behind, way, part, birth)
        # At a bound the derivative jumps to zero.
        behind = _push(pieces, behind, way, -maximum(pull, 0.0), 0.0)
        ahead = _push(pieces, ahead, -way, minimum(pull, 0.0), 0.0)
        above, below = (ahead, behind) if way > 0 else (behind, ahead)
        x[uintp(i)] = zero = minimum(maximum(zero + way * gone, start), end)
        if i < size - 1:
            least, most = at(limits[0], i), at(limits[1], i)
            step = minimum(maximum(0.0, least), most)
            below, above = (
                _push(pieces, below, 1, step - least, total),
                _push(pieces, above, -1, most - step, total),
            )
            zero, start, end = zero + step, start + least, end + most
        i += 1
    state[0], state[1], state[2] = i, below, above
    state[3], state[4], state[5], state[6] = zero, total, start, end
    return i


def keep_limits(x: Any, limits: Any, first: int, last: int) -> None:
    for i in range(last - 1, first - 1, -1):
        later = x[uintp(i + 1)]
        x[uintp(i)] = minimum(maximum(x[uintp(i)], later - at(limits[1], i)), later - at(limits[0], i))


def _subgradients(x: Any, links: Any, i: int) -> Any:
    """The interval of those of the link after entry i."""
    falling, rising, step = at(links[0], i), at(links[1], i), x[uintp(i + 1)] - x[uintp(i)]
    return (
        rising if step > 0 and rising < inf else falling,
        falling if step < 0 and falling > -inf else rising,
    )


def running_sums(x: Any, centres: Any, weights: Any, links: Any, out: Any, first: int, last: int) -> None:
    """Each link's multiplier: the sum of the forces on the entries before it."""
    total = out[first - 1] if first else 0.0
    for i in range(first, last):
        least, most = _subgradients(x, links, i)
        total += at(weights, i) * (x[uintp(i)] - centres[uintp(i)])
        if least == most:
            total = least
        out[uintp(i)] = minimum(maximum(total, least), most)


def running_ranges(x: Any, forces: Any, links: Any, ranges: Any, first: int, last: int) -> None:
    """Their ranges, where a kink or a bound leaves each entry's force open within the interval `forces`."""
    low, high = (ranges[0][first - 1], ranges[1][first - 1]) if first else (0.0, 0.0)
    for i in range(first, last):
        least, most = _subgradients(x, links, i)
        ranges[0][uintp(i)] = low = minimum(maximum(low + forces[0][uintp(i)], least), most)
        ranges[1][uintp(i)] = high = minimum(maximum(high + forces[1][uintp(i)], least), most)


def choose_in_ranges(forces: Any, ranges: Any, first: int, last: int) -> None:
    """From the far end. Leaves the multipliers in place of their lower ends."""
    total = ranges[0][last] if last < len(ranges[0]) else 0.0
    for i in range(last - 1, first - 1, -1):
        total -= minimum(maximum(total, forces[0][uintp(i + 1)]), forces[1][uintp(i + 1)])
        ranges[0][uintp(i)] = total = minimum(maximum(total, ranges[0][uintp(i)]), ranges[1][uintp(i)])


def weigh_rises(lows: Any, links: Any, slopes: Any, carried: float, first: int, last: int) -> float:
    """Each entry is to rise from `lows` or to stay, at the cost `slopes`. It is left negative for one that
    rises, positive for one that stays, and zero for one that does as the next does.
    """
    for i in range(first, last):
        least, most = _subgradients(lows, links, i) if i < len(lows) - 1 else (0.0, 0.0)
        cost = carried + slopes[uintp(i)]
        carried = minimum(maximum(cost, least), most)
        slopes[uintp(i)] = cost - carried
    return carried


def choose_rises(lows: Any, verdicts: Any, rise: float, chosen: float, first: int, last: int) -> float:
    for i in range(last - 1, first - 1, -1):
        verdict = verdicts[uintp(i)]
        chosen = maximum(rise * (verdict < 0), chosen * (verdict == 0))
        lows[uintp(i)] += chosen
    return chosen


def walk(successors: Any, heads: Any, order: Any) -> int:
    """Lists the chains that begin at `heads`, one after the other. Returns how many entries they hold."""
    count = 0
    for entry in heads:
        while entry >= 0:
            order[count], entry = entry, successors[entry]
            count += 1
    return count
