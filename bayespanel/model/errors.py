"""From a specification's `errors` to their distribution on a design's cells."""

from collections.abc import Mapping, Sequence

import numpy as np

from bayespanel.exceptions import BayespanelError, listing
from bayespanel.latents.errors import CellErrors
from bayespanel.latents.names import Errors, read_errors
from bayespanel.latents.shared import SharedErrors
from bayespanel.latents.single import ErrorStructure
from bayespanel.latents.system import SystemErrors
from bayespanel.latents.system_scales import Member
from bayespanel.model.design.design import Design
from bayespanel.model.specification import require_known


def errors_on(design: Design) -> CellErrors:
    specification = design.specification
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
