"""Whether the data's distribution tells a model's parameters apart."""

import math

from bayespanel.exceptions import BayespanelError, listing
from bayespanel.inference.protocol import Start
from bayespanel.latents.errors import CellErrors
from bayespanel.latents.identification import unidentified
from bayespanel.model.design.design import Design
from bayespanel.model.moments import Moments
from bayespanel.parameters.parameterisation import Parameterisation


def exogenous_start(is_system: bool) -> str:
    """The warning."""
    other = " or put initial(y) in the formulas" if is_system else " or bp.Wooldridge()"
    return (
        "With a lagged outcome and persistent errors, taking the first outcome as exogenous biases "
        f"the lag's coefficient, as a rule upwards. Pass initial=bp.Heckman(...){other}; or pass "
        '"exogenous" if it is.'
    )


def unidentified_labels(
    design: Design, errors: CellErrors, parameters: Parameterisation, start: Start
) -> list[str]:
    """Those that can move together, near the start, and leave the latent moments as they are."""
    moments = Moments(design, errors)
    # Steps of about a tenth of the latent spread, whatever the number of units.
    basis = start.basis * 0.1 * math.sqrt(len(design.rows.units) + 20)
    is_lost = unidentified(
        lambda vector: moments.standardised(parameters.read(vector)), start.point, basis
    )
    return [label for label, lost in zip(parameters.space.labels, is_lost, strict=True) if lost]


def refuse_unidentified(labels: list[str], remedy: str) -> None:
    if labels:
        raise BayespanelError(
            f"{listing(labels, 12)} cannot be identified: other values of them give the same "
            f"distribution of the data. {remedy}"
        )
