"""The forward and backward recursions for one unit's standard normal AR(1) state on a grid.

`measure` and `belief` hold a value for each row and node, row after row. `carry` is the state's
correlation with the previous row's; the first row's is not read.
"""

import math

import numpy as np

from bayespanel._types import Floats, Ints
from bayespanel.kernels import lanes
from bayespanel.kernels.jit import inlined, kernel
from bayespanel.kernels.lanes import WIDTH, broadcast, load, store, total
from bayespanel.kernels.random import uniform
from bayespanel.kernels.special import exp
from bayespanel.kernels.transition import (
    Grid,
    Tables,
    aligned,
    fill_lattice,
    find_table,
    new_tables,
    table_size,
)
from bayespanel.kernels.units import longest_unit


@inlined
def forward(measure: Floats, carry: Floats, grid: Grid, tables: Tables, belief: Floats) -> float:
    """The log-likelihood. Leaves the filtered probabilities in `belief`.

    Each row of `measure` is divided by its probability given the earlier rows.
    """
    size = grid[0].size
    pool = tables[0]
    product = 1.0
    logarithm = 0.0
    for row in range(carry.size):
        here = row * size
        mass = broadcast(0.0)
        at = find_table(tables, grid, carry[row], False) if row else 0
        for block in range(0, size, WIDTH):
            if row:
                first = here - size + int(pool[at])
                count = int(pool[at + 1])
                # Two sums, so that neither waits for the other.
                even = odd = broadcast(0.0)
                for k in range(0, count - 1, 2):
                    even += belief[np.uint64(first + k)] * load(pool, at + WIDTH * (k + 1))
                    odd += belief[np.uint64(first + k + 1)] * load(pool, at + WIDTH * (k + 2))
                if count % 2:
                    even += belief[first + count - 1] * load(pool, at + WIDTH * count)
                predicted = even + odd
                at = at + WIDTH * (count + 1)
            else:
                predicted = exp(load(grid[1], block))
            joint = predicted * load(measure, here + block)
            store(belief, here + block, joint)
            mass += joint
        probability = total(mass)
        scale = 1 / probability
        for cell in range(here, here + size, WIDTH):
            store(belief, cell, load(belief, cell) * scale)
            store(measure, cell, load(measure, cell) * scale)
        if 1e-100 < probability < 1e100 and 1e-100 < product < 1e100:
            product *= probability
        else:
            logarithm = logarithm + math.log(product) + math.log(probability)
            product = 1.0
    return logarithm + math.log(product)


@inlined
def backward(
    measure: Floats, carry: Floats, grid: Grid, tables: Tables, belief: Floats, by_carry: Floats
) -> None:
    """After `forward`: turn `belief` into the smoothed probabilities, and find d log L / d carry.

    Each row of `measure` takes on the evidence of all later rows.
    """
    size = grid[0].size
    pool = tables[0]
    by_carry[0] = 0.0
    for row in range(carry.size - 1, 0, -1):
        at = find_table(tables, grid, carry[row], True)
        slope = broadcast(0.0)
        for cell in range((row - 1) * size, row * size, WIDTH):
            first = row * size + int(pool[at])
            count = int(pool[at + 1])
            evidence = change = broadcast(0.0)
            at += WIDTH
            for k in range(count):
                later = measure[np.uint64(first + k)]
                evidence += later * load(pool, at)
                change += later * load(pool, at + WIDTH)
                at += 2 * WIDTH
            filtered = load(belief, cell)
            slope += filtered * change
            store(belief, cell, filtered * evidence)
            store(measure, cell, load(measure, cell) * evidence)
        by_carry[row] = total(slope)


@inlined
def draw_path(
    belief: Floats, carry: Floats, grid: Grid, tables: Tables, state: np.ndarray, path: Floats
) -> None:
    """After `forward`: draw the states given all rows, from the last row back."""
    size = grid[0].size
    pool = tables[0]
    node = 0
    for row in range(carry.size - 1, -1, -1):
        first = 0
        count = size
        at = -1
        if row < carry.size - 1:
            at = find_table(tables, grid, carry[row + 1], False)
            for _ in range(node // WIDTH):
                at += WIDTH * (int(pool[at + 1]) + 1)
            first = int(pool[at])
            count = int(pool[at + 1])
            at = at + WIDTH + node % WIDTH
        mass = 0.0
        for k in range(count):
            weight = belief[row * size + first + k] * (1.0 if at < 0 else pool[at + WIDTH * k])
            mass += weight
            if uniform(state) * mass < weight:
                node = first + k
        path[row] = grid[0][node]


@kernel
def measured_loglik(
    log_measure: Floats, carry: Floats, starts: Ints, reach: float
) -> tuple[Floats, Floats, Floats]:
    """Each unit's log L, and its derivatives by `log_measure` and `carry`.

    `log_measure` has a column for the middle of each equal part of (-reach, reach).
    """
    size = log_measure.shape[1]
    loglik = np.full(starts.size - 1, np.nan)
    by_carry = np.full(carry.size, np.nan)
    smoothed = np.full(carry.size * size, np.nan)
    grid = aligned(size), aligned(size), 2 * reach / size, reach + 1
    fill_lattice(grid[0], grid[1], grid[2], 0.5)
    tables = new_tables(table_size(grid, 0.0))
    measure = aligned(size * longest_unit(starts))
    for unit in range(loglik.size):
        begin = starts[unit]
        end = starts[unit + 1]
        if not np.all(np.abs(carry[begin + 1 : end]) <= 1):
            continue
        scales = 0.0
        for row in range(begin, end):
            top = -math.inf
            for block in range(0, size, WIDTH):
                top = max(top, lanes.largest(load(log_measure, row * size + block)))
            for block in range(0, size, WIDTH):
                relative = exp(load(log_measure, row * size + block) - top)
                store(measure, (row - begin) * size + block, relative)
            scales += top
        belief = smoothed[begin * size : end * size]
        loglik[unit] = scales + forward(measure, carry[begin:end], grid, tables, belief)
        backward(measure, carry[begin:end], grid, tables, belief, by_carry[begin:end])
    return loglik, smoothed.reshape(log_measure.shape), by_carry
