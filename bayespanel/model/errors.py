"""From a specification's `errors` to their distribution on a design's cells."""

from collections.abc import Mapping, Sequence

import numpy as np

from bayespanel.exceptions import BayespanelError, listing
from bayespanel.formula.terms import INTERCEPT
from bayespanel.latents.categories import CategoryEffects
from bayespanel.latents.errors import CellErrors
from bayespanel.latents.extension import Source
from bayespanel.latents.fixed import FixedEffects
from bayespanel.latents.initial import Heckman
from bayespanel.latents.names import Errors, read_errors
from bayespanel.latents.outer import WithGroup, WithMassPoints
from bayespanel.latents.shared import SharedErrors
from bayespanel.latents.single import ErrorStructure
from bayespanel.latents.slopes import WithSlopes
from bayespanel.latents.system import SystemErrors
from bayespanel.latents.system_scales import Member
from bayespanel.model.design.conditional import ConditionalDesign
from bayespanel.model.design.design import Design
from bayespanel.model.design.heterogeneity import check_grouping
from bayespanel.model.random_terms import require_compatible_start
from bayespanel.model.specification import require_known


def errors_on(design: Design) -> CellErrors:
    """Slopes go around the plain errors, then mass points, and then groups."""
    specification = design.specification
    errors = _plain_errors(design)
    further = design.heterogeneity
    if not further and not specification.n_points:
        return errors
    require_compatible_start(specification, design.initial)
    members = _members(design)
    theta = design.initial.theta if isinstance(design.initial, Heckman) else None
    if further.slopes:
        errors = WithSlopes(errors, further.slopes, members, specification.shared)
    if count := specification.n_points:
        names = design.variables[0].main.names
        intercept = names.index(INTERCEPT) if INTERCEPT in names else None
        errors = WithMassPoints(errors, count, members, theta=theta, intercept=intercept)
    for group in further.groups:
        grouping = design.cells.groupings[group.column]
        check_grouping(grouping, design.rows, group.owner in errors.intercepts)
        source = Source(group.column, group.owner)
        errors = WithGroup(errors, source, members, shared=specification.shared, theta=theta)
    return errors


def _plain_errors(design: Design) -> CellErrors:
    specification = design.specification
    if isinstance(design, ConditionalDesign):
        return FixedEffects(design.variables[0].family, design.cells, design.variables[0].own)
    if specification.heteroskedastic:
        design.panel.require_time("heteroskedastic=")
    if specification.by_wave or any(
        set(names.terms) - {"re"} for names in specification.error_names
    ):
        design.panel.require_time(f"errors={specification.errors!r}")
    if specification.is_system:
        if not specification.shared and design.panel.has_time:
            design.rows.require_waves("A system")
        elif specification.heteroskedastic:
            design.rows.require_waves("heteroskedastic=")
        members = _members(design)
        _require_every_wave(design, members)
        if specification.shared:
            return SharedErrors(members, design.cells)
        return SystemErrors(members, design.cells, specification.has_free_start)
    if design.variables[0].family.unordered:
        return _category_effects(design)
    (variable,) = design.variables
    return ErrorStructure(
        specification.error_names[0],
        variable.family,
        design.cells,
        variable.size,
        design.initial,
        heteroskedastic=bool(specification.heteroskedastic),
        anchored=variable.anchored,
        habit=design.links.each[0].position if design.links else None,
    )


def _category_effects(design: Design) -> CategoryEffects:
    has_effects = "re" in design.specification.error_names[0].terms
    if has_effects and len(design.rows) == len(design.rows.units):
        raise BayespanelError(
            "Each unit has just one row in the model, so its effects cannot be told from chance. "
            'Use errors="iid", or add waves.'
        )
    family = design.variables[0].family
    return CategoryEffects(design.index_names, family, design.cells, has_effects=has_effects)


def _members(design: Design) -> list[Member]:
    specification = design.specification
    names = [variable.name for variable in design.variables]
    structural = [each.name for each in design.variables if not each.declaration.measures]

    def chosen(argument: str, given: bool | Sequence[str]) -> Sequence[str]:
        if isinstance(given, bool):
            return structural if given else []
        wanted = [given] if isinstance(given, str) else given
        require_known(f"variable in {argument}", wanted, names)
        return wanted

    errors: dict[str, Errors] = dict.fromkeys(names, "iid")
    if isinstance(specification.errors, Mapping):
        require_known("variable in errors", specification.errors, names)
        settings = errors | dict.fromkeys(structural, "re") | dict(specification.errors)
    else:
        settings = errors | dict.fromkeys(structural, specification.errors)
    correlated = chosen("correlated", specification.correlated)
    heteroskedastic = chosen("heteroskedastic", specification.heteroskedastic)
    return [
        Member(
            name=variable.name,
            errors=read_errors(settings[variable.name]),
            size=variable.size,
            family=variable.family,
            starts=variable.start is not None,
            anchored=variable.anchored,
            correlated=variable.name in correlated,
            heteroskedastic=variable.name in heteroskedastic,
        )
        for variable in design.variables
    ]


def _require_every_wave(design: Design, members: list[Member]) -> None:
    rows = design.rows
    for variable, member in zip(design.variables, members, strict=True):
        options = {
            "cuts_by_wave": design.specification.cuts_by_wave and variable.n_cuts,
            "heteroskedastic": member.heteroskedastic,
            f'errors="{member.errors}"': member.errors.by_wave,
        }
        unseen = np.setdiff1d(rows.wave[~variable.initial], rows.wave[variable.seen])
        if variable.observation and unseen.size and any(options.values()):
            raise BayespanelError(
                f"{variable.name} is never seen in {listing(rows.times[wave] for wave in unseen)}, "
                "so it can have no parameters there. Leave those waves out of the data, or do "
                f"without {listing(name for name, used in options.items() if used)} for it."
            )
