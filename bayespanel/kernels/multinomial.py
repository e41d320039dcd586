"""A multinomial logit integrated over its categories' effects, by adaptive quadrature.

    L = integral of phi(z) * prod_t softmax(index_t + R z, 0)[chosen_t] dz

The base category is the last, and has the index 0. The rule's nodes x are moved to z = m + S x,
where m is the mode, and S S' is the inverse of the curvature there:

    H = I + R' W R,    W = sum_t diag(p_t) - p_t p_t'

The gradient includes the movement of the nodes, so it is that of the rule itself however coarse
that is. A node multiplies the odds of all a unit's rows alike, so no row needs an exponential.

Unit i owns rows starts[i] to starts[i + 1]. Vectors of effects are matrices with one column.
"""

import math
from typing import NamedTuple

import numpy as np

from bayespanel._types import Floats, Ints
from bayespanel.kernels.jit import compiled, inlined, kernel
from bayespanel.kernels.lanes import WIDTH, broadcast, if_less, load, store, total
from bayespanel.kernels.special import exp, log

_MOST_STEPS = 200
# Squared lengths of Newton's step, in standard deviations: one that needs no check, and the last.
_SAFE, _SETTLED = 1e-6, 1e-20
# So many rows' denominators are multiplied before their logarithm is taken.
_FACTORS = 4


class _Unit(NamedTuple):
    indices: Floats
    chosen: Ints
    # R
    root: Floats


class _Point(NamedTuple):
    """The integrand at one z, where `height` is its logarithm."""

    z: Floats
    height: float
    # By row and category, with the base.
    p: Floats
    # Each category's count less its expectation, and W.
    residual: Floats
    information: Floats


class _Means(NamedTuple):
    """Over the nodes, whose total weight is `mass` where the mode's density is 1."""

    mass: float
    weights: Floats
    # By row and category.
    p: Floats
    # Of v v', where v is x, then the residual, and then 1.
    products: Floats


@kernel
def multinomial_loglik(
    index: Floats, roots: Floats, chosen: Ints, starts: Ints, nodes: Floats, uniforms: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """Each unit's log L; its derivatives by the index and by R; and any draws of z.

    `index` is by row and category, and `roots` has each unit's R. `nodes` has a row for each
    dimension of x, and then the log weights over the standard normal density; its columns are a
    multiple of eight. With a uniform number for each unit, a node is drawn by its weight.
    """
    n_units = starts.size - 1
    size = index.shape[1]
    loglik = np.full(n_units, np.nan)
    by_index = np.full(index.shape, np.nan)
    by_root = np.full(roots.shape, np.nan)
    drawn = np.full((uniforms.size, size), np.nan)
    for i in range(n_units):
        rows = slice(starts[i], starts[i + 1])
        unit = _Unit(index[rows], chosen[rows], roots[i])
        mode = _find_mode(unit)
        if not math.isfinite(mode.height):
            continue
        spread = _spread(unit, mode)
        means = _sum_over_nodes(unit, mode, spread, nodes)
        loglik[i] = mode.height + math.log(means.mass)
        for j in range(size):
            loglik[i] += math.log(spread[j, j])
        _write_gradient(unit, mode, spread, means, by_index[rows], by_root[i])
        if uniforms.size and math.isfinite(loglik[i]):
            node = _drawn_node(means.weights, uniforms[i] * means.mass)
            for j in range(size):
                drawn[i, j] = mode.z[j, 0]
                for k in range(size):
                    drawn[i, j] += spread[j, k] * nodes[k, node]
    return loglik, by_index, by_root, drawn


@compiled
def _times(left: Floats, right: Floats) -> Floats:
    """For matrices so small, BLAS costs more to call than to run."""
    product = np.zeros((left.shape[0], right.shape[1]))
    for i in range(left.shape[0]):
        for k in range(left.shape[1]):
            for j in range(right.shape[1]):
                product[i, j] += left[i, k] * right[k, j]
    return product


@compiled
def _plus(one: Floats, factor: float, other: Floats) -> Floats:
    """one + factor * other"""
    found = np.empty(one.shape)
    for i in range(one.shape[0]):
        for j in range(one.shape[1]):
            found[i, j] = one[i, j] + factor * other[i, j]
    return found


@compiled
def _at(unit: _Unit, z: Floats) -> _Point:
    n_rows, size = unit.indices.shape
    effects = _times(unit.root, z)
    p = np.empty((n_rows, size + 1))
    residual = np.zeros((size, 1))
    information = np.zeros((size, size))
    height = 0.0
    for j in range(size):
        height -= z[j, 0] ** 2 / 2
    for t in range(n_rows):
        p[t, size] = top = 0.0
        for j in range(size):
            p[t, j] = unit.indices[t, j] + effects[j, 0]
            top = max(top, p[t, j])
        height += p[t, unit.chosen[t]] - top
        denominator = 0.0
        for j in range(size + 1):
            p[t, j] = math.exp(p[t, j] - top)
            denominator += p[t, j]
        height -= math.log(denominator)
        for j in range(size + 1):
            p[t, j] /= denominator
        for j in range(size):
            residual[j, 0] += (unit.chosen[t] == j) - p[t, j]
            for k in range(size):
                information[j, k] += p[t, j] * ((j == k) - p[t, k])
    return _Point(z, height, p, residual, information)


@compiled
def _spread(unit: _Unit, point: _Point) -> Floats:
    """S, which is upper triangular: Gram-Schmidt makes its columns orthonormal under H."""
    size = unit.root.shape[0]
    curvature = _times(unit.root.T, _times(point.information, unit.root))
    spread = np.zeros((size, size))
    for j in range(size):
        curvature[j, j] += 1.0
        spread[j, j] = 1.0
    for k in range(size):
        for earlier in range(k):
            overlap = _inner(curvature, spread, earlier, k)
            for j in range(k):
                spread[j, k] -= overlap * spread[j, earlier]
        length = math.sqrt(_inner(curvature, spread, k, k))
        for j in range(k + 1):
            spread[j, k] /= length
    return spread


@inlined
def _inner(metric: Floats, columns: Floats, one: int, other: int) -> float:
    found = 0.0
    for j in range(metric.shape[0]):
        for k in range(metric.shape[0]):
            found += columns[j, one] * metric[j, k] * columns[k, other]
    return found


@compiled
def _find_mode(unit: _Unit) -> _Point:
    """By Newton's method. The log integrand is concave, so a step that is halved enough rises."""
    size = unit.root.shape[0]
    point = _at(unit, np.zeros((size, 1)))
    for _ in range(_MOST_STEPS):
        spread = _spread(unit, point)
        slope = _times(spread.T, _plus(_times(unit.root.T, point.residual), -1.0, point.z))
        length = _times(slope.T, slope)[0, 0]
        if not length > _SETTLED:
            break
        step = _times(spread, slope)
        share = 1.0
        trial = _at(unit, _plus(point.z, share, step))
        while share * length > _SAFE and trial.height < point.height + share * length / 10:
            share /= 2
            trial = _at(unit, _plus(point.z, share, step))
        point = trial
    return point


@compiled
def _sum_over_nodes(unit: _Unit, mode: _Point, spread: Floats, nodes: Floats) -> _Means:
    n_rows, size = unit.indices.shape
    n_nodes = nodes.shape[1]
    n_v = 2 * size + 1
    reach = _times(unit.root, spread)
    counts = np.zeros(size + 1)
    for t in range(n_rows):
        counts[unit.chosen[t]] += 1.0
    weights = np.empty(n_nodes)
    # At eight nodes: what multiplies each category's odds, each row's 1 / denominator, and v.
    factors = np.empty((size + 1) * WIDTH)
    inverses = np.empty(n_rows * WIDTH)
    v = np.ones(n_v * WIDTH)
    running_p = np.zeros(n_rows * size * WIDTH)
    running_products = np.zeros(n_v * n_v * WIDTH)

    for chunk in range(0, n_nodes, WIDTH):
        logarithm = load(nodes, size * n_nodes + chunk)
        top = broadcast(0.0)
        for j in range(size):
            move = broadcast(0.0)
            shift = broadcast(0.0)
            for k in range(size):
                x = load(nodes, k * n_nodes + chunk)
                move += spread[j, k] * x
                shift += reach[j, k] * x
            logarithm += counts[j] * shift - move * (0.5 * move + mode.z[j, 0])
            top = if_less(top, shift, shift, top)
            store(factors, j * WIDTH, shift)
            store(v, j * WIDTH, load(nodes, j * n_nodes + chunk))
        store(factors, size * WIDTH, broadcast(0.0))
        for j in range(size + 1):
            store(factors, j * WIDTH, exp(load(factors, j * WIDTH) - top))
        logarithm -= float(n_rows) * top

        product = broadcast(1.0)
        for t in range(n_rows):
            denominator = broadcast(0.0)
            for j in range(size + 1):
                denominator += mode.p[t, j] * load(factors, j * WIDTH)
            store(inverses, t * WIDTH, 1.0 / denominator)
            product *= denominator
            if t % _FACTORS == _FACTORS - 1 or t == n_rows - 1:
                logarithm -= log(product)
                product = broadcast(1.0)
        weight = exp(logarithm)
        store(weights, chunk, weight)

        for j in range(size):
            residual = broadcast(counts[j])
            for t in range(n_rows):
                p = mode.p[t, j] * load(factors, j * WIDTH) * load(inverses, t * WIDTH)
                residual -= p
                at = (t * size + j) * WIDTH
                store(running_p, at, load(running_p, at) + weight * p)
            store(v, (size + j) * WIDTH, residual)
        for j in range(n_v):
            weighted = weight * load(v, j * WIDTH)
            for k in range(j + 1):
                at = (j * n_v + k) * WIDTH
                term = weighted * load(v, k * WIDTH)
                store(running_products, at, load(running_products, at) + term)

    mass = total(load(running_products, (n_v * n_v - 1) * WIDTH))
    mean_p = _averaged(running_p, n_rows, size, mass)
    return _Means(mass, weights, mean_p, _averaged(running_products, n_v, n_v, mass))


@compiled
def _averaged(running: Floats, n_rows: int, n_columns: int, mass: float) -> Floats:
    means = np.empty((n_rows, n_columns))
    for j in range(n_rows):
        for k in range(n_columns):
            means[j, k] = total(load(running, (j * n_columns + k) * WIDTH)) / mass
    return means


@compiled
def _write_gradient(
    unit: _Unit, mode: _Point, spread: Floats, means: _Means, by_index: Floats, by_root: Floats
) -> None:
    """The mean derivative at fixed nodes, plus what passes through the curvature and the mode."""
    n_rows, size = unit.indices.shape
    root = unit.root
    mean_x = np.empty((size, 1))
    mean_residual = np.empty((size, 1))
    x_x = np.empty((size, size))
    residual_x = np.empty((size, size))
    for j in range(size):
        mean_x[j, 0] = means.products[-1, j]
        mean_residual[j, 0] = means.products[-1, size + j]
        for k in range(size):
            x_x[j, k] = means.products[max(j, k), min(j, k)]
            residual_x[j, k] = means.products[size + j, k]

    # The log integrand's slope is g = R' residual - z. These are the means of g, and of S' g x'.
    mean_g = _plus(_times(root.T, mean_residual), -1.0, _plus(mode.z, 1.0, _times(spread, mean_x)))
    z_x = _plus(_times(mode.z, mean_x.T), 1.0, _times(spread, x_x))
    g_x = _times(spread.T, _plus(_times(root.T, residual_x), -1.0, z_x))
    whitened = np.empty((size, size))
    for j in range(size):
        for k in range(size):
            whitened[j, k] = -(g_x[min(j, k), max(j, k)] + (j == k)) / 2
    by_curvature = _times(_times(spread, whitened), spread.T)
    root_by_curvature = _times(root, by_curvature)
    by_information = _times(root_by_curvature, root.T)

    # What each row's index does through W, and then through the mode.
    by_p = np.empty((size, 1))
    by_effects = np.zeros((size, 1))
    for t in range(n_rows):
        for j in range(size):
            by_index[t, j] = 0.0
            by_p[j, 0] = by_information[j, j]
            for k in range(size):
                by_p[j, 0] -= 2 * by_information[j, k] * mode.p[t, k]
        _add_through_softmax(mode.p, t, 1.0, by_p, by_index)
        for j in range(size):
            by_effects[j, 0] += by_index[t, j]
    by_mode = _plus(mean_g, 1.0, _times(root.T, by_effects))
    by_slope = _times(spread, _times(spread.T, by_mode))
    by_residual = _times(root, by_slope)
    for t in range(n_rows):
        _add_through_softmax(mode.p, t, -1.0, by_residual, by_index)
        for j in range(size):
            by_index[t, j] += (unit.chosen[t] == j) - means.p[t, j]

    by_effects = _plus(by_effects, -1.0, _times(mode.information, by_residual))
    found = _plus(_times(residual_x, spread.T), 2.0, _times(mode.information, root_by_curvature))
    for j in range(size):
        for k in range(size):
            with_mode = (mean_residual[j, 0] + by_effects[j, 0]) * mode.z[k, 0]
            by_root[j, k] = found[j, k] + with_mode + mode.residual[j, 0] * by_slope[k, 0]


@inlined
def _add_through_softmax(p: Floats, row: int, sign: float, by_p: Floats, by_index: Floats) -> None:
    """From a derivative by one row's probabilities to that by its indices."""
    mean = 0.0
    for j in range(by_p.shape[0]):
        mean += p[row, j] * by_p[j, 0]
    for j in range(by_p.shape[0]):
        by_index[row, j] += sign * p[row, j] * (by_p[j, 0] - mean)


@inlined
def _drawn_node(weights: Floats, threshold: float) -> int:
    """The first at which the weights' running sum passes the threshold."""
    node = 0
    passed = weights[0]
    while passed < threshold and node < weights.size - 1:
        node += 1
        passed += weights[node]
    return node
