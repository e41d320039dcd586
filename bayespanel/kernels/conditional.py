"""Binary outcomes given their number in each unit, under a logit with any unit effect.

Given that number, the outcomes' distribution is the same whatever is added to a unit's indices. So
they are shifted until the expected number is about the one seen. Its probability is then far from
underflow, however large the indices or long the unit, and the recursion needs no logarithms.
"""

import math

import numpy as np

from bayespanel._types import Floats, Ints
from bayespanel.kernels.jit import compiled, inlined, kernel
from bayespanel.kernels.units import longest_unit

_MOST_BISECTIONS = 200


@inlined
def _centre(index: Floats, count: int, yes: Floats, no: Floats) -> float:
    """The shift. It fills `yes` and `no` with each row's two probabilities there."""
    size = index.size
    lowest = highest = index[0]
    total = 0.0
    for value in index:
        lowest = min(lowest, value)
        highest = max(highest, value)
        total += value
    log_odds = math.log(count / (size - count))
    below = log_odds - highest
    above = log_odds - lowest
    trial = shift = log_odds - total / size
    for _ in range(_MOST_BISECTIONS):
        shift = trial
        expected = 0.0
        for row in range(size):
            shifted = index[row] + shift
            odds = math.exp(-abs(shifted))
            likelier = 1 / (1 + odds)
            yes[row] = likelier if shifted > 0 else odds * likelier
            no[row] = odds * likelier if shifted > 0 else likelier
            expected += yes[row]
        if expected > count + 0.5:
            above = shift
        elif expected < count - 0.5:
            below = shift
        else:
            break
        trial = (below + above) / 2
    return shift


@compiled
def _count_probabilities(yes: Floats, no: Floats, count: int, room: Floats) -> Floats:
    """Entry [t, j] is the probability of j events in the first t rows, for j up to `count`."""
    table = room[: (yes.size + 1) * (count + 1)].reshape(yes.size + 1, count + 1)
    table[0] = 0.0
    table[0, 0] = 1.0
    for row in range(yes.size):
        table[row + 1, 0] = table[row, 0] * no[row]
        for events in range(1, count + 1):
            table[row + 1, events] = (
                table[row, events] * no[row] + table[row, events - 1] * yes[row]
            )
    return table


@compiled
def _rarer_outcomes(outcome: Floats, starts: Ints) -> tuple[Floats, Ints, Floats]:
    """Each unit's rarer outcome and its count, and room for the largest unit's table.

    The recursion's work grows with the count, so it takes that outcome as the event.
    """
    event = np.empty(starts.size - 1)
    counts = np.empty(starts.size - 1, np.int64)
    largest = 0
    for unit in range(starts.size - 1):
        size = starts[unit + 1] - starts[unit]
        ones = int(outcome[starts[unit] : starts[unit + 1]].sum())
        event[unit] = 1.0 if 2 * ones <= size else 0.0
        counts[unit] = min(ones, size - ones)
        largest = max(largest, (size + 1) * (counts[unit] + 1))
    return event, counts, np.empty(largest)


@kernel
def conditional_loglik(index: Floats, outcome: Floats, starts: Ints) -> tuple[Floats, Floats]:
    """Each unit's log P(outcomes | their sum), and its slope in each index: y - E(y | sum)."""
    loglik = np.zeros(starts.size - 1)
    slope = np.zeros(index.size)
    event, counts, room = _rarer_outcomes(outcome, starts)
    longest = longest_unit(starts)
    signed, yes, no = np.empty(longest), np.empty(longest), np.empty(longest)
    # Entry j is the probability that the later rows bring j events up to the count.
    completing = np.empty(longest + 1)
    for unit in range(loglik.size):
        count = counts[unit]
        if count == 0:
            continue
        first = starts[unit]
        size = starts[unit + 1] - first
        sign = 2 * event[unit] - 1
        for row in range(size):
            signed[row] = sign * index[first + row]
        shift = _centre(signed[:size], count, yes, no)
        table = _count_probabilities(yes[:size], no[:size], count, room)
        of_count = table[size, count]

        total = -math.log(of_count) if of_count > 0 else math.nan
        completing[: count + 2] = 0.0
        completing[count] = 1.0
        for row in range(size - 1, -1, -1):
            happened = outcome[first + row] == event[unit]
            # The slope is the probability of the row's other outcome, which keeps its digits.
            step = 0 if happened else 1
            of_others = 0.0
            for events in range(count + 1):
                of_others += table[row, events] * completing[events + step]
            opposite = no[row] if happened else -yes[row]
            slope[first + row] = sign * opposite * of_others / of_count
            margin = signed[row] + shift if happened else -(signed[row] + shift)
            total += min(margin, 0.0) + math.log(max(yes[row], no[row]))
            for events in range(count + 1):
                completing[events] = (
                    completing[events] * no[row] + completing[events + 1] * yes[row]
                )
        loglik[unit] = total
    return loglik, slope


@kernel
def draw_given_counts(index: Floats, outcome: Floats, starts: Ints, uniform: Floats) -> Floats:
    """New outcomes with the same sum in each unit, from a `uniform` number for each row."""
    drawn = outcome.copy()
    event, counts, room = _rarer_outcomes(outcome, starts)
    longest = longest_unit(starts)
    signed, yes, no = np.empty(longest), np.empty(longest), np.empty(longest)
    for unit in range(starts.size - 1):
        left = counts[unit]
        if left == 0:
            continue
        first = starts[unit]
        size = starts[unit + 1] - first
        for row in range(size):
            signed[row] = (2 * event[unit] - 1) * index[first + row]
        _centre(signed[:size], left, yes, no)
        table = _count_probabilities(yes[:size], no[:size], left, room)
        if not table[size, left] > 0:
            drawn[first : first + size] = math.nan
            continue
        for row in range(size - 1, -1, -1):
            with_event = table[row, left - 1] * yes[row] if left else 0.0
            happens = uniform[first + row] * table[row + 1, left] < with_event
            drawn[first + row] = event[unit] if happens else 1 - event[unit]
            left -= happens
    return drawn
