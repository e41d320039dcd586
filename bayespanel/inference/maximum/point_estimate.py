"""Maximum likelihood and the posterior mode."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from bayespanel._types import Floats
from bayespanel.exceptions import ConvergenceWarning, listing, warn
from bayespanel.inference.accuracy import (
    IntegrationCheck,
    Known,
    compare_at,
    evaluate_accurately,
    first_adequate,
)
from bayespanel.inference.maximum.curvature_error import std_error_change
from bayespanel.inference.maximum.optimise import Optimum
from bayespanel.inference.maximum.profile import is_bent
from bayespanel.inference.maximum.search import NotFinite, Search
from bayespanel.inference.prior_influence import prior_influence
from bayespanel.inference.protocol import Estimable, Optimisable
from bayespanel.inference.results.fit import Fit, FitRecord
from bayespanel.inference.weighting import Weighting

_BENT = (
    "The lag and the errors' persistence can stand in for each other, and the likelihood is far "
    "from quadratic. So the intervals follow its profile. The standard errors, z and p do not: "
    "test with lr_test()."
)


@dataclass(frozen=True, eq=False)
class Maximum:
    vector: Floats
    # A square root of the estimates' covariance.
    spread: Floats
    record: FitRecord
    integration: IntegrationCheck


def estimate(
    model: Estimable, method: str, weighting: Weighting, fixed: Mapping[str, float] | None
) -> Fit:
    """The maximum, as a result of the model."""
    peak = find_maximum(model, method, weighting, fixed)
    return Fit(model, peak.vector, peak.spread, peak.record, weighting, peak.integration)


def find_maximum(
    model: Optimisable, method: str, weighting: Weighting, fixed: Mapping[str, float] | None
) -> Maximum:
    """Fit by "ML" or "MAP", refining the integration until it is accurate at the estimate."""
    space = model.space
    held = space.some({} if fixed is None else fixed)
    start = model.starting_values(method, held)
    search = Search(model, method, weighting, start)

    ladder = model.rule.ladder()
    fallback = model.rule.fallback()
    optimum = None
    automatic = len(ladder) > 1
    known: Known = {}

    def natural(point: Floats) -> tuple[Floats, Floats]:
        vector, slopes = search.coordinates.natural(point)
        vector[list(held)] = list(held.values())
        return vector, slopes

    def too_coarse(point: Floats) -> bool:
        vector = natural(point)[0]
        return not compare_at(model, vector, search.rule, weighting.relative, known).check.accurate

    while True:
        try:
            optimum = search.run(ladder[0], optimum, too_coarse if len(ladder) > 1 else None)
        except NotFinite:
            if fallback is None:
                raise
            optimum = None
        if fallback and not (optimum and optimum.converged):
            # The maximum may lie where this kind of rule gives no number.
            ladder = fallback.ladder()
            fallback = None
            optimum = None
            continue
        assert optimum
        vector, slopes = natural(optimum.point)
        rule, comparison = first_adequate(model, vector, ladder, weighting.relative, known)
        if rule != ladder[0]:
            ladder = ladder[ladder.index(rule) :]
            continue
        basis = slopes[:, None] * optimum.basis
        change = None
        integrated = rule.smooth and rule.reference() != rule
        if integrated and optimum.converged and basis.size and not search.is_degenerate(optimum):
            at_estimate = vector, basis, optimum.scores, comparison
            change = std_error_change(model, rule, weighting, *at_estimate)
        check = replace(comparison.check, std_error_change=change)
        if check.accurate or len(ladder) == 1:
            break
        ladder = ladder[1:]

    units = comparison.reference_units if automatic else comparison.units
    if rule != model.rule.ladder()[0] or weighting.kind:
        units = evaluate_accurately(model, vector, None if weighting.kind else known)[0]
    moving = basis.any(axis=1)
    shift = float(np.linalg.norm(comparison.gradient_error[moving] @ basis[moving]))
    check = replace(check, shift=shift * math.sqrt(weighting.copies) if rule.smooth else None)

    flat = search.flat(optimum)
    search.at_boundary += [at for at in search.at_open_ends(vector) if at not in flat]
    status = {at: "fixed" for at in held} | {at: "boundary" for at in search.at_boundary}
    status |= {at: "not identified" for at in search.idle + flat}
    status |= {at: "perfect predictor" for at in start.infinite}
    spread = np.full_like(basis, np.nan)
    if optimum.concave:
        spread = basis @ weighting.spread(optimum.scores)
    spread[list(status)] = np.nan

    findings = [*start.notes, *_boundary_notes(model, search, vector), *weighting.doubts()]
    errors = np.linalg.norm(spread, axis=1)
    errors[list(held)] = 0.0
    findings += model.doubts_about_maximum(vector, errors)
    failures = _failures(model, optimum, flat, vector)
    if method == "MAP" and not failures:
        root = np.where(np.isnan(spread), 0.0, basis) / math.sqrt(weighting.copies)
        findings += prior_influence(model, vector, root, held)
    for message in findings:
        warn(message)
    for message in failures:
        warn(message, ConvergenceWarning)
    check.warn_if_inaccurate()
    doubtful = [at for at in start.bends if at not in status]
    regular = method == "ML" and rule.smooth and not failures
    bent = regular and bool(doubtful) and is_bent(search, optimum, doubtful, weighting.copies)
    record = FitRecord(
        method=method,
        loglik=float(np.sum(weighting.weights * units)),
        converged=not failures,
        status={space.labels[at]: status[at] for at in sorted(status)},
        notes=findings + failures + search.remarks + ([_BENT] if bent else []),
        intervals="profile" if bent else "wald",
    )
    return Maximum(vector, spread, record, check)


def _boundary_notes(model: Optimisable, search: Search, vector: Floats) -> list[str]:
    labels = model.space.labels
    notes = [
        f"{labels[at]} is at the boundary {vector[at]:g}, so it has no standard error; the others "
        "are those of the model with it held there."
        for at in search.at_boundary
    ]
    if search.idle and notes:
        notes[-1] += f" Then {listing(labels[at] for at in search.idle)} has no effect."
    return notes


def _failures(model: Optimisable, optimum: Optimum, flat: list[int], vector: Floats) -> list[str]:
    if not math.isfinite(optimum.distance) and (cause := model.why_not_finite(vector)):
        return [f"The search did not converge: {cause}"]
    if flat:
        advice = " ".join(dict.fromkeys(model.space.owners[at].if_infinite for at in flat)).strip()
        advice = advice or "Simplify the model, hold one of them with fixed=, or use sample()."
        return [
            f"The likelihood is flat along {listing(model.space.labels[at] for at in flat)}: the "
            f"data give no finite, unique estimate. {advice}"
        ]
    if optimum.converged:
        return []
    state = f"{optimum.distance:.2g} standard errors from a maximum"
    return [
        f"The search did not converge: it ended {state if optimum.concave else 'at no maximum'}. "
        "A variance may be heading for infinity or a correlation for one. Simplify the errors, "
        "or use sample()."
    ]
