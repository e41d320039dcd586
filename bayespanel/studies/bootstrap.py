"""The bootstrap that resamples whole units, or whole clusters of them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayespanel._types import Ints, Seed
from bayespanel.data.groups import Grouping
from bayespanel.data.rows import Rows
from bayespanel.display.files import FilePath
from bayespanel.display.tabular import Report
from bayespanel.exceptions import BayespanelError, require_count
from bayespanel.inference.protocol import FittedModel
from bayespanel.inference.results.result import Result, tails
from bayespanel.inference.weighting import UnitValues, by_unit
from bayespanel.model.base import PanelModel
from bayespanel.model.template import Template
from bayespanel.studies.study import REMARKS, as_numbers, name_of, replicate


class Bootstrap(Report):
    """A statistic's distribution over resampled panels.

    Attributes
    ----------
    table
        The `estimate` in the data; the replications' `std_error` and `bias`; and the `lower` and
        `upper` percentiles.
    replications
        A row for each, as from `study`.
    notes
        How many were used.

    Examples
    --------
    >>> bp.bootstrap(model, 10, random_seed=1, progressbar=False).table.index[-1]
    'sigma_alpha'
    """

    def __init__(self, estimate: pd.Series, replications: pd.DataFrame, level: float) -> None:
        self.replications = replications
        values = replications.drop(columns=REMARKS).reindex(columns=estimate.index)
        lower, upper = (values.quantile(tail) for tail in tails(level))
        columns = {"std_error": values.std(), "bias": values.mean() - estimate}
        table = pd.DataFrame({"estimate": estimate, **columns, "lower": lower, "upper": upper})
        notes = [f"{100 * level:g}% percentile intervals from {len(values):,} replications."]
        if lost := int(values.isna().any(axis=1).sum()):
            notes.append(f"{lost:,} of them lack some value, so the spread may be understated.")
        if warned := int(replications["warnings"].ne("").sum()):
            notes.append(f"{warned:,} of them gave warnings, which are in .replications.")
        super().__init__("Bootstrap", table, notes)


def bootstrap[Kind: FittedModel](
    model: Kind,
    replications: int = 200,
    statistic: Callable[[Kind], Any] | None = None,
    *,
    cluster: UnitValues | None = None,
    level: float = 0.95,
    random_seed: Seed = None,
    executor: Any = None,
    checkpoint: FilePath | None = None,
    progressbar: bool = True,
) -> Bootstrap:
    """Rebuild the model on units drawn with replacement, and estimate it each time.

    With a term such as (1 | school), whole groups are drawn.

    Parameters
    ----------
    model
        Any model. A result has its own as `.model`.
    replications
        The number of resampled panels.
    statistic
        From a model to a result, such as `lambda m: m.fit_two_step()`, or to a number, a dict or a
        Series. By default, `fit_ml`. A result that did not converge counts as failed.
    cluster
        A column that is constant within units, or a Series indexed by unit, to draw whole groups.
    level
        The probability of the intervals.
    random_seed, executor, checkpoint, progressbar
        As in `study`.

    Returns
    -------
    Bootstrap
        The standard errors, biases and intervals.

    Examples
    --------
    >>> spread = bp.bootstrap(model, 20, random_seed=1, progressbar=False)
    >>> list(spread.table.columns)
    ['estimate', 'std_error', 'bias', 'lower', 'upper']
    """
    require_count("replications", replications, least=2)
    tails(level)
    template = Template(model)
    statistic = statistic or _fit_ml
    group = model.panel.unit_code
    rows = Rows(model.panel, np.ones(group.size, dtype=bool))
    level_name = ""
    if template.groups:
        level_name = template.groups[0]
        grouping = Grouping.read(model.panel, rows, level_name)
        if len(template.groups) > 1 or len(grouping.split_units(rows)):
            raise BayespanelError(
                "With crossed effects, or with two levels of groups, the bootstrap has no "
                'independent parts to draw. Use sample(form="latent").'
            )
        group = grouping.of_row
        rows = rows.grouped(grouping.labels, group)
    if cluster is not None:
        group = pd.factorize(by_unit(model.panel, rows, cluster, "cluster"))[0][group]
    if group.max() < 1:
        raise BayespanelError("The bootstrap needs at least two units or clusters.")
    estimate = pd.Series(as_numbers(_values(statistic(model))))
    settings = {"model": checkpoint and template.digest(), "statistic": name_of(statistic)}
    settings["cluster"] = str(pd.util.hash_pandas_object(pd.Series(group)).sum())
    task = partial(_resampled, template, model.panel.unit_code, group, statistic)
    found = replicate(task, replications, settings, random_seed, executor, checkpoint, progressbar)
    bootstrapped = Bootstrap(estimate, found, level)
    if level_name and cluster is None:
        bootstrapped.notes.append(f"Each draws whole values of {level_name}, with all their units.")
    return bootstrapped


def _fit_ml(model: FittedModel) -> Result:
    if not isinstance(model, PanelModel):
        raise BayespanelError("This model has no fit_ml(). Pass its estimator as statistic=.")
    return model.fit_ml()


def _values(found: Any) -> Any:
    if not isinstance(found, Result):
        return found
    if not found.converged:
        raise BayespanelError(f"The {found.method} estimate did not converge.")
    # A stand-in for infinity is no estimate.
    status = getattr(found, "status", {})
    return found.params.mask([status.get(at) == "perfect predictor" for at in found.params.index])


def _resampled[Kind: FittedModel](
    template: Template[Kind],
    unit: Ints,
    group: Ints,
    statistic: Callable[[Kind], Any],
    rng: np.random.Generator,
) -> Any:
    count = group.max() + 1
    copies = np.bincount(rng.integers(count, size=count), minlength=count)[group]
    return _values(statistic(template.with_copies(unit, copies)))
