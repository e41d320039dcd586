"""Starting values from pooled regressions, and the cases in which no maximum exists."""

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from bayespanel._types import Floats, Ints
from bayespanel.classical.pooled import PooledModel
from bayespanel.classical.separation import find_separation
from bayespanel.data.rows import Rows
from bayespanel.exceptions import BayespanelError, listing
from bayespanel.formula.terms import INTERCEPT
from bayespanel.inference.maximum.optimise import holding
from bayespanel.inference.protocol import Start
from bayespanel.latents.errors import CellErrors
from bayespanel.model.design.design import Design
from bayespanel.model.design.equation_index import EquationIndex
from bayespanel.model.design.variable import Variable
from bayespanel.model.starting import Guess, assembled, linear_guess, pooled_guess
from bayespanel.parameters.priors import Priors
from bayespanel.parameters.space import ParameterSpace

_PERSISTENT = ("sigma_alpha", "sigma_state", "sigma_factor")
_SERIAL = ("rho", "pacf", "ma")


class _Regressions:
    """Each equation fitted alone. Rough latent values stand in for the latent regressors."""

    def __init__(
        self, design: Design, space: ParameterSpace, held: Mapping[str, float], with_prior: bool
    ) -> None:
        self._design = design
        self._held = held
        self._with_prior = with_prior
        self._persistent = {
            variable: [
                label
                for label, block in zip(space.labels, space.owners, strict=True)
                if block.name in _PERSISTENT
                and (not variable.main.prefix or label == f"{block.name}[{variable.name}]")
            ]
            for variable in design.variables
        }
        # For each variable's name, the sizes of a persistent term and of the shock.
        self.sizes = {
            v.name: (v.family.index_size * v.family.latent_size, 1.0) for v in design.variables
        }
        self._residuals: list[tuple[Ints, Callable[[], Floats]]] = []
        self.guesses = [self._guess(v, e) for v in design.variables for e in v.equations]

    def residuals(self) -> Floats:
        found = np.zeros(len(self._design.rows))
        for positions, compute in self._residuals:
            found[positions] = compute()
        return found

    def _stretch(self, variable: Variable) -> float:
        """The factor by which persistent errors shrink a discrete outcome's coefficients."""
        shock = variable.family.index_size
        return math.hypot(
            1, *(self._held.get(n, shock) / shock for n in self._persistent[variable])
        )

    def _stand_in(self, variable: Variable) -> Floats:
        if variable.observation is None:
            variables = self._design.variables
            marker = self._stand_in(
                next(v for v in variables if variable.name in v.declaration.marks)
            )
            return 0.8 * (marker - marker.mean())
        rough = np.full(variable.seen.size, variable.centre)
        rough[variable.seen] = variable.thresholds_at(variable.seen).stand_in(
            variable.own[variable.seen]
        )
        if variable.categories and self._design.links:
            # Spread within a class keeps a latent lag apart from the observed one.
            rough += 0.4 * variable.size * np.random.default_rng(0).standard_normal(rough.size)
        if not variable.family.scaled:
            return rough * self._stretch(variable)
        # With nearly all rows in an open class, the stand-ins have little of the latent spread.
        if variable.categories and variable.size > 10 * rough.std():
            return variable.centre + (rough - rough.mean()) * variable.size / rough.std()
        return rough

    def _guess(self, variable: Variable, equation: EquationIndex) -> Guess:
        design = self._design
        index = self._design.rows.index
        used = variable.seen[equation.positions] | (variable.observation is None)
        positions = equation.positions[used]
        matrix = equation.matrix if used.all() else equation.matrix[used]
        for link in equation.links:
            source = next(each for each in design.variables if each.name == link.column)
            earlier = np.searchsorted(index, design.data.earlier(link.depth)[index[positions]])
            matrix = np.column_stack([matrix, self._stand_in(source)[earlier]])
        labels = [label for block in equation.own_blocks for label in block.labels]

        if variable.family.shock is None and not variable.family.binary:
            return self._index_guess(variable, equation, labels, positions)
        if not variable.family.scaled and (equation.n_cuts or not variable.family.ordered):
            return self._discrete_guess(variable, equation, labels, matrix, positions)
        if not equation.role.intercept:
            matrix = matrix - matrix.mean(axis=0)
        values = self._stand_in(variable)[positions]
        count = len(self._persistent[variable])
        offset = equation.offset[used]
        values = values - (offset if equation.role.intercept else offset - offset.mean())
        unit = np.unique(design.rows.unit[positions], return_inverse=True)[1]
        guess, effect, shock = linear_guess(variable.name, labels, matrix, values, unit, count > 0)
        self._residuals.append((positions, lambda: values - matrix @ guess.point))
        if not equation.role.initial:
            self.sizes[variable.name] = effect / math.sqrt(count or 1), shock
        return guess

    def _index_guess(
        self, variable: Variable, equation: EquationIndex, labels: list[str], positions: Ints
    ) -> Guess:
        """For a family without a shock: least squares on its rough index, if it has one."""
        y = variable.own[positions]
        matrix = equation.matrix
        if not self._with_prior:
            free = [label not in self._held for label in labels]
            _refuse_separation(variable, np.compress(free, labels), matrix[:, free], y)
        rough = variable.family.rough_index(y)
        target = (0.0 if rough is None else rough) - equation.offset
        basis = np.linalg.inv(np.linalg.qr(matrix, mode="r"))
        point = basis @ (basis.T @ (matrix.T @ target))
        self._residuals.append(
            (positions, lambda: y - y.mean() if rough is None else target - matrix @ point)
        )
        if rough is None or not np.ptp(rough) or not labels:
            return Guess(labels, point, basis)
        unit = np.unique(self._design.rows.unit[positions], return_inverse=True)[1]
        count = len(self._persistent[variable])
        try:
            guess, effect, _ = linear_guess(variable.name, labels, matrix, target, unit, count > 0)
        except BayespanelError:
            # Unlike a metric outcome, a count may be fitted exactly.
            return Guess(labels, point, basis)
        if not equation.role.initial:
            self.sizes[variable.name] = effect / math.sqrt(count or 1), 1.0
        return guess

    def _discrete_guess(
        self,
        variable: Variable,
        equation: EquationIndex,
        labels: list[str],
        matrix: Floats,
        positions: Ints,
    ) -> Guess:
        n_cuts = equation.n_cuts
        held = self._held
        stretch = self._stretch(variable)
        slopes = labels[: matrix.shape[1]]
        level = bool(n_cuts and equation.role.intercept)
        if level or equation.role.cuts_by_wave:
            held = {label: held[label] for label in slopes if label in held}
        common = labels[level : len(slopes) + n_cuts]
        codes = variable.codes[positions]
        offset = equation.offset[variable.seen[equation.positions]] / stretch
        pooled = PooledModel(
            matrix[:, level:], codes, max(n_cuts, 1) + 1, variable.family, offset=offset
        )
        guess = pooled_guess(pooled, equation.title, common, held, stretch, self._with_prior)
        self._residuals.append((positions, lambda: pooled.residuals(guess.point / stretch)))
        if level:
            return _with_intercept(guess, labels, matrix[:, 1:].mean(axis=0), len(matrix))
        return guess if common == labels else _for_each_wave(guess, labels, n_cuts, self._held)


def _with_intercept(guess: Guess, labels: list[str], means: Floats, n_rows: int) -> Guess:
    """With an intercept in front that centres the index, and that the cuts move with."""
    moves = np.concatenate([[1.0], np.zeros(means.size), np.ones(guess.point.size - means.size)])
    axes = np.eye(len(labels))[:, 1:]
    axes[:, : means.size] -= np.outer(moves, means)
    basis = np.column_stack([axes @ guess.basis, moves * 3 / math.sqrt(n_rows)])
    return replace(guess, labels=labels, point=axes @ guess.point, basis=basis)


def _for_each_wave(
    common: Guess, labels: list[str], n_cuts: int, held: Mapping[str, float]
) -> Guess:
    """A guess that ends in one set of cuts, for labels that end in several."""
    slopes = len(common.labels) - n_cuts
    count = (len(labels) - slopes) // n_cuts
    source = np.append(np.arange(slopes), slopes + np.tile(np.arange(n_cuts), count))
    # All waves move together, and each later one also alone.
    alone = holding(common.basis, list(range(slopes)))[slopes:] * math.sqrt(count)
    others = np.pad(np.kron(np.eye(count - 1), alone), ((slopes + n_cuts, 0), (0, 0)))
    infinite = [
        a for a, at in zip(labels, source, strict=True) if common.labels[at] in common.infinite
    ]
    basis = np.hstack([common.basis[source], others])
    point = common.point[source]
    given = np.array([held.get(label, np.nan) for label in labels])
    for cuts, values in zip(*(v[slopes:].reshape(count, -1) for v in (point, given)), strict=True):
        # Free cuts make way for held ones.
        if (own := ~np.isnan(values)).any():
            cuts += np.interp(cuts, cuts[own], (values - cuts)[own])
    return Guess(labels, point, basis, tuple(infinite), common.notes)


def pooled_start(
    design: Design,
    errors: CellErrors,
    space: ParameterSpace,
    fixed: Mapping[int, float],
    with_prior: bool,
) -> Start:
    """With a prior the start is finite whatever the data; without, separation is found."""
    held = {space.labels[at]: value for at, value in fixed.items()}
    if not with_prior and {*space.labels} & {*_PERSISTENT} - {*held}:
        _require_changes(design)
    found = _Regressions(design, space, held, with_prior)
    noise = 1.5 / math.sqrt(len(design.rows.units) + 20)
    guesses = found.guesses
    has_state = errors.has_state
    for block in errors.blocks():
        for label, entry, prior in zip(
            block.labels, block.entries or [""], block.priors, strict=True
        ):
            owner = entry if entry in found.sizes else entry.rpartition("@")[0]
            effect, shock = found.sizes.get(owner, found.sizes[design.variables[0].name])
            value = block.start
            room = block.room
            if block.name in (*_PERSISTENT, "sigma_eps", "sigma_initial", "sigma_u"):
                value = effect if block.name in _PERSISTENT else shock
                room = 2 * value
            elif block.name == "theta" and entry:
                value, room = (dict(prior.parameters)[name] for name in ("mu", "sigma"))
            elif has_state and label == "rho":
                value = _likeliest_rho(
                    design.rows, found.residuals(), "sigma_alpha" in space.labels
                )
            guesses.append(Guess.single(label, value, noise * room))
    guesses += [guess for outcome in design.outcomes for guess in _family_guesses(outcome, noise)]
    start = assembled(space, guesses, held)
    if errors.family.shock is None:
        # A user's index may be on the outcome's scale, or on that of a link.
        spread = float(np.nanstd(design.scores)) if not errors.family.is_stable else 1.0
        start = replace(start, roughness=max(2.0, spread))
    if design.links:
        start = _with_levels(design, space, start, list(fixed))
    if design.dynamic:
        serial = [at for at, block in enumerate(space.owners) if block.name in _SERIAL]
        start = replace(start, bends=(*serial, *_own_latent_lags(design, space)))
    if design.dynamic and "rho" in space.labels and "rho" not in held:
        # Persistence can be put down to the lag, with a low rho, or to a high rho without it.
        gap = design.rows.typical_gap
        low = 0.05 ** (1 / gap) if design.rows.continuous else -0.3
        values = low, 0.7 ** (1 / gap)
        return replace(start, pivot=space.position("rho"), pivot_values=values)
    if has_state:
        # In small samples the state is hard to tell from the shock, and all else scales with it.
        return replace(start, pivot=space.position("sigma_state"))
    return start


def _family_guesses(variable: Variable, noise: float) -> list[Guess]:
    """Its family's own parameters, at their default priors' medians."""
    space = ParameterSpace(variable.family_blocks())
    if not len(space):
        return []
    # It imports scipy.stats, which is slow and which most fits do without.
    from bayespanel.parameters.prior_draws import prior_draws

    drawn = itertools.islice(prior_draws(Priors(space, None), np.random.default_rng(0)), 200)
    low, middle, high = np.quantile(list(drawn), [0.25, 0.5, 0.75], axis=0)
    # A scale's prior may be far wider than the scale is large.
    room = np.minimum(high - low, 2 * np.minimum(middle - space.low, space.high - middle))
    return [Guess.single(*each) for each in zip(space.labels, middle, noise * room, strict=True)]


def _refuse_separation(variable: Variable, labels: np.ndarray, matrix: Floats, y: Floats) -> None:
    """Rows at a boundary, such as counts of zero, can be made certain if no others change."""
    on_boundary = variable.family.on_boundary(y)
    if not (on_boundary.any() and labels.size):
        return
    if (separation := find_separation(-matrix, on_boundary)) is not None:
        raise BayespanelError(
            f"Perfect prediction by {listing(labels[separation.infinite], 20)}: "
            f"{variable.name} is {y[on_boundary][0]:g} in all {separation.decided.sum():,} rows "
            "that they single out, so there is no finite ML estimate. Leave those rows out, merge "
            "their category with another, or use sample() or fit_map()."
        )


def _own_latent_lags(design: Design, space: ParameterSpace) -> list[int]:
    """Their positions. Like a rho, they trade off against the effect."""
    links = design.links.each if design.links else []
    positions = space.split(np.arange(len(space)))
    own = [link.position for link in links if link.source == link.target]
    return [int(positions["beta"][at]) for at in own if at is not None]


def _with_levels(design: Design, space: ParameterSpace, start: Start, fixed: list[int]) -> Start:
    """The stand-ins of variables without an intercept had mean zero. Give them their own means."""
    assert design.links
    point = start.point.copy()
    count = len(design.variables)
    values = space.split(point)
    mains = [variable.main for variable in design.variables]
    gains = np.zeros((count, count))
    for link in design.links.each:
        if link.source == link.target and link.position is not None:
            # A search must begin with a stable process.
            values["beta"][link.position] = 0.8 * np.tanh(values["beta"][link.position] / 0.8)
        gains[link.target, link.source] += design.links.coefficient(link, values)
    floating = np.array([not main.role.intercept for main in mains])
    own = np.array([main.columns.mean(axis=0) @ main.slopes(values) for main in mains])
    own += gains @ [variable.centre for variable in design.variables]
    levels = np.linalg.lstsq(np.eye(count) - gains * np.outer(floating, floating), own * floating)[
        0
    ]
    for variable, level, shift in zip(design.variables, levels, gains @ levels, strict=True):
        for equation, change in zip(variable.equations, (-shift, level), strict=False):
            if equation.n_cuts and not equation.role.initial:
                equation.cuts(values)[:] -= change
            elif INTERCEPT in equation.names:
                equation.cuts(values)[:] += change
                equation.coefficients(values)[equation.names.index(INTERCEPT)] += change
    point[fixed] = start.point[fixed]
    return replace(start, point=point)


def _likeliest_rho(rows: Rows, residuals: Floats, has_effect: bool) -> float:
    """Of a few values, the one whose decay the pooled residuals follow best.

    From a rho of the wrong sign, a search would shrink the state away and stop there.
    """
    later, earlier = rows.nearby_pairs()
    products = residuals[later] * residuals[earlier]
    distance = rows.clock[later] - rows.clock[earlier]

    def agreement(rho: float) -> float:
        pattern = rho**distance
        pattern -= has_effect * pattern.mean()
        return float(products @ pattern / (np.linalg.norm(pattern) + 1e-300))

    positive = [value ** (1 / rows.typical_gap) for value in (0.8, 0.4)]
    return max(positive if rows.continuous else [*positive, -0.6], key=agreement)


def _require_changes(design: Design) -> None:
    (outcome,) = design.variables
    if outcome.family.shock is None and not outcome.family.binary:
        return
    same_unit = np.diff(design.rows.unit[outcome.seen]) == 0
    if not np.any(np.diff(outcome.own[outcome.seen])[same_unit]):
        raise BayespanelError(
            f"No unit's {outcome.name!r} ever changes, so the persistent error has no "
            'finite ML estimate. Use errors="iid" with clustered standard errors, or sample().'
        )
