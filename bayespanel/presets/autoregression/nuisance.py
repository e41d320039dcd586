"""What asymptotic least squares needs or removes on its way to the slopes."""

from collections.abc import Iterator

import numpy as np

from bayespanel._types import Floats
from bayespanel.presets.autoregression.als import Block, Chains, Solution

# A label, its estimate, and each unit's influence on it.
type Found = Iterator[tuple[str, float, Floats]]


def reduced_forms(chains: Chains) -> Found:
    """Each wave's outcomes on their past (eq. 15)."""
    data = chains.data
    for wave in range(1, len(data.times)):
        chain = chains.ending_in(wave)
        form = chain.form(wave, of_outcomes=True)
        axes = chain.original(form.positions[0])
        for outcome, regression in zip(data.names, form.regressions, strict=True):
            influence = np.zeros((len(data.y), len(axes)))
            influence[form.units] = regression.influence @ axes.T
            labels = (f"pi[{outcome}@{data.times[wave]}, {name}]" for name in chain.names)
            yield from zip(labels, axes @ regression.coefficients, influence.T, strict=False)


def effect_projection(chains: Chains, found: Solution) -> Found:
    """The last wave's reduced form less its equation leaves the unit effect's (eq. 10)."""
    last = len(chains.data.times) - 1
    chain = chains.ending_in(last)
    skipped = int(chains.moments.time_effects)
    block = Block(chains, {last: 1.0}, last, with_constant=True)
    axes = chain.original(len(block.left))[skipped:]
    for at, outcome in enumerate(chains.data.names):
        values, influence = _rest(block, found, at)
        labels = (f"lambda[{outcome}, {name}]" for name in chain.names[skipped:])
        yield from zip(labels, axes @ values, axes @ influence.T, strict=False)


def time_effects(chains: Chains, found: Solution) -> Found:
    """What the slopes leave of each wave's change, at the means of its instruments."""
    data = chains.data
    moments = chains.moments
    blocks = {
        wave + 1: Block(chains, {wave: -1.0, wave + 1: 1.0}, wave - moments.backdate, True)
        for wave in chains.waves
    }
    for at, outcome in enumerate(data.names):
        for wave, block in blocks.items():
            values, influence = _rest(block, found, at)
            label = f"delta_change[{outcome}@{data.times[wave]}]"
            yield label, float(values @ block.means), influence @ block.means


def _rest(block: Block, found: Solution, outcome: int) -> tuple[Floats, Floats]:
    """The projection of an equation's error, and the influences on it."""
    slopes = found.slopes[outcome]
    by_slopes = found.influence[:, outcome * slopes.size : (outcome + 1) * slopes.size]
    values = block.left[:, outcome] - block.right @ slopes
    return values, block.influence(outcome, slopes) - by_slopes @ block.right.T
