"""The nodes on which `shock_filter` integrates each row's error over its interval.

Where one bound matters, they are Gauss's for a normal density that is cut off there. A normal
curve with the standard deviation `widest`, whose neighbours leave it `narrowest`, is best served
by their geometric mean. The error then falls by (widest - narrowest) / (widest + narrowest) with
each node. Where both bounds matter, or that would take very many nodes, they are Legendre's.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from bayespanel._types import Floats
from bayespanel.kernels.jit import inlined
from bayespanel.kernels.shock_guide import Chain, Guide

# The numbers of nodes that have a rule, and the places at which the normal density may be cut.
_COUNTS = (*range(2, 8), *range(8, 16, 2), *range(16, 32, 4), *range(32, 65, 8))
_FIRST_CUT = -20.0
_LAST_CUT = 8.0
_CUT_STEP = 0.25
_N_CUTS = round((_LAST_CUT - _FIRST_CUT) / _CUT_STEP) + 1

_MOST_IN_A_RULE = _COUNTS[-1]
_TABLE_WIDTH = sum(_COUNTS)
# By the number of nodes that is wanted: the next that has a rule, and its column in the table.
_CHOSEN = np.searchsorted(_COUNTS, np.arange(_MOST_IN_A_RULE + 1))
_COUNT_OF = np.array(_COUNTS)[_CHOSEN]
_COLUMN_OF = np.cumsum((0, *_COUNTS))[_CHOSEN]


class RowRule(NamedTuple):
    """A rule of the table, stretched by `scale` from `start`, and laid end to end so many times."""

    line: int
    column: int
    n_nodes: int
    repeats: int
    start: float
    scale: float
    # The point of the interval that is nearest to the error's mean.
    anchor: float


@cache
def rule_table() -> Floats:
    """A line for each cut, and last Legendre's on the unit interval.

    A line has the rules' nodes, as distances from the cut, and then the logs of their weights for
    an integrand that includes the density.
    """
    cuts = _FIRST_CUT + _CUT_STEP * np.arange(_N_CUTS)[:, None]
    centres, links = _recurrence(cuts)
    nodes = []
    log_weights = []
    for count in _COUNTS:
        steps = np.arange(count)
        jacobi = np.zeros((_N_CUTS, count, count))
        jacobi[:, steps, steps] = centres[:, :count]
        jacobi[:, steps[1:], steps[:-1]] = links[:, 1:count]
        points = np.linalg.eigvalsh(jacobi)
        # Christoffel's sum keeps its digits at the outer nodes, where eigenvectors do not.
        before = np.zeros_like(points)
        polynomial = np.ones_like(points) / links[:, :1]
        squares = polynomial**2
        for k in range(count - 1):
            after = (points - centres[:, [k]]) * polynomial - links[:, [k]] * before
            before = polynomial
            polynomial = after / links[:, [k + 1]]
            squares += polynomial**2
        plain_points, plain_weights = special.roots_sh_legendre(count)
        nodes.append(np.vstack([points - cuts, plain_points]))
        log_weights.append(np.vstack([points**2 / 2 - np.log(squares), np.log(plain_weights)]))
    return np.hstack(nodes + log_weights)


def _recurrence(cuts: Floats) -> tuple[Floats, Floats]:
    """Of the orthonormal polynomials for exp(-x^2 / 2) above each cut, by Stieltjes's procedure."""
    shares, weights = special.roots_sh_legendre(320)
    width = np.maximum(cuts, 0) + 24 - cuts
    x = cuts + width * shares
    centres = np.empty((_N_CUTS, _MOST_IN_A_RULE))
    links = np.empty_like(centres)
    before = np.zeros_like(x)
    # Each polynomial is kept times the square root of the measure.
    after = np.sqrt(width * weights) * np.exp(-(x**2) / 4)
    for k in range(_MOST_IN_A_RULE):
        links[:, k] = np.linalg.norm(after, axis=1)
        polynomial = after / links[:, [k]]
        centres[:, k] = np.sum(x * polynomial**2, axis=1)
        after = (x - centres[:, [k]]) * polynomial - links[:, [k]] * before
        before = polynomial
    return centres, links


@inlined
def reach(depth: float) -> float:
    """So many standard deviations leave out well under exp(-depth)."""
    return math.sqrt(2 * depth) + 1


@inlined
def choose_rule(chain: Chain, guide: Guide, row: int, depth: float) -> RowRule:
    """For a row that is not exact, and a relative error of about exp(-depth).

    The factors in the counts were set by trial, on panels with carries from -0.8 to 0.999.
    """
    lower = chain.lower[row]
    upper = chain.upper[row]
    # A block holds one side of z's posterior, whose tail is longer than its variance suggests.
    widest = math.sqrt(chain.widest[row] + 2.5 * guide.between[row])
    narrowest = chain.narrowest[row]
    anchor = min(max(guide.mean[row], lower), upper)
    outside = abs(guide.mean[row] - anchor)
    extent = math.sqrt(outside**2 + (reach(depth) * widest) ** 2) - outside
    low = max(lower, anchor - extent)
    high = min(upper, anchor + extent)
    # How fast the log density falls away from a bound that keeps the mean out.
    rate = outside / (guide.within[row] + guide.between[row])

    if low > lower or high < upper:
        is_below = high == upper
        start = high if is_below else low
        scale = math.sqrt(widest * narrowest)
        cut = rate * scale - abs(anchor - start) / scale
        # A cut near the mean leaves a shorter range to resolve.
        share = min(max(0.6 - 0.08 * cut * scale / widest, 0.5), 1.0)
        gain = math.log((widest + narrowest) / max(widest - narrowest, 0.02 * widest))
        wanted = share * depth / gain + 0.14 * depth
        if wanted < _MOST_IN_A_RULE and cut > _FIRST_CUT:
            if cut > _LAST_CUT:
                scale = _LAST_CUT / rate
            line = int((min(cut, _LAST_CUT) - _FIRST_CUT) / _CUT_STEP + 0.5)
            count = int(wanted) + 1
            signed = -scale if is_below else scale
            return RowRule(line, _COLUMN_OF[count], _COUNT_OF[count], 1, start, signed, anchor)

    width = high - low
    resolution = math.sqrt(depth * ((width / narrowest) ** 2 + rate * width))
    wanted = min(0.38 * resolution + 0.25 * depth, 1e6)
    repeats = int(wanted / _MOST_IN_A_RULE) + 1
    count = int(wanted / repeats) + 1
    return RowRule(
        _N_CUTS, _COLUMN_OF[count], _COUNT_OF[count], repeats, low, width / repeats, anchor
    )


@inlined
def write_nodes(rule: RowRule, table: Floats, nodes: Floats, log_weights: Floats, at: int) -> None:
    """In rising order, as distances from the anchor. The weights leave out the rule's scale."""
    for repeat in range(rule.repeats):
        start = rule.start - rule.anchor + repeat * rule.scale
        for k in range(rule.n_nodes):
            column = rule.column + (k if rule.scale > 0 else rule.n_nodes - 1 - k)
            nodes[at] = start + rule.scale * table[rule.line, column]
            log_weights[at] = table[rule.line, _TABLE_WIDTH + column]
            at += 1
