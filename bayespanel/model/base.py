"""What every model offers its users."""

from abc import abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pytensor

from bayespanel._types import Bools, Floats, Seed, internal
from bayespanel.console import printable
from bayespanel.data.attendance import Attendance
from bayespanel.data.panel import Panel
from bayespanel.data.rows import Rows
from bayespanel.data.sample import Sample
from bayespanel.exceptions import BayespanelError
from bayespanel.families.observation import Observation
from bayespanel.formula.outcome import Outcome
from bayespanel.formula.terms import Terms
from bayespanel.formula.variables import Variables
from bayespanel.inference import graphs
from bayespanel.inference.accuracy import IntegrationCheck, evaluate_accurately
from bayespanel.inference.likelihood import Likelihood
from bayespanel.inference.maximum import point_estimate
from bayespanel.inference.protocol import Estimable
from bayespanel.inference.results.fit import Fit
from bayespanel.inference.weighting import UnitValues, read_weighting
from bayespanel.integrate.state import StateIntegrator
from bayespanel.model.chain import Chain
from bayespanel.model.prediction import (
    Autoregression,
    Forecaster,
    Imputer,
    Predictive,
    UnitSpecific,
)
from bayespanel.ops.parallel import working_on
from bayespanel.ops.rules import Rule
from bayespanel.process_settings import shared_change

if TYPE_CHECKING:
    import pymc as pm

    from bayespanel.inference.results.posterior import Posterior

NO_IMPUTER = "Unseen outcomes need a bp.SelectionModel or a bp.Model, or a result of one."
NO_AUTOREGRESSION = "Dynamics need a result of a bp.CensoredVAR."


class PanelModel(Estimable, Predictive):
    """Estimation, evaluation and simulation on top of a model's graphs."""

    # The outcome's levels, unless it is metric.
    categories: Outcome | None
    # The rows whose outcome is explained or conditioned on.
    involved: Bools
    # Whether checks of spells follow its responses, since its outcomes have no categories.
    follows_participation = False

    @abstractmethod
    def simulate(self, params: Mapping[str, float], *, random_seed: Seed = None) -> pd.DataFrame:
        """The panel's data frame with new outcomes."""

    @abstractmethod
    def forecaster(self, panel: Panel, pending: Bools) -> Forecaster:
        """How to draw the outcomes of the pending rows, given the others."""

    @property
    @abstractmethod
    def has_outcome(self) -> Bools:
        """The panel's rows in which it has seen an outcome."""

    @internal
    def observations(self) -> list[Observation]:
        """The observation rule of each column of a sample's scores."""
        raise BayespanelError(f"This check is not available for a {type(self).__name__}.")

    def family_fingerprint(self) -> list[float]:
        if not self.is_users_graph:
            return []
        own = [each.outline("") for each in self.observations() if not each.family.is_stable]
        return [value for outline in own for values in outline.values() for value in values]

    @internal
    def doubts_about_checks(self) -> list[str]:
        """Any reasons why its replications may differ from its data though it is right."""
        return []

    @internal
    def as_frame(self, sample: Sample) -> pd.DataFrame:
        """The user's data, with a sample's outcomes."""
        data = self.panel.data.copy()
        for observation, score in zip(self.observations(), sample.table().T, strict=True):
            for name, column in observation.as_columns(score).items():
                data[name] = self.panel.in_given_order(column.array).array
        return data

    @internal
    def state_integrator(self) -> StateIntegrator:
        """What draws and smooths its latent state."""
        raise BayespanelError(
            'States need errors="state" or "re+state", with independent shocks, and no latent lag, '
            "random slope, group or mass points. "
            'In a system they need shared=True; otherwise use sample(form="latent").'
        )

    @internal
    def attendance(self) -> Attendance:
        """Who responded in which wave, if it models that."""
        raise BayespanelError(
            "This needs a model of the responses: a bp.SelectionModel, or an equation with "
            "seen_if= or ends_unit=."
        )

    @internal
    def responses_in(self, sample: Sample) -> Sample:
        """Who responded, if it models that, beside the outcome that they reveal."""
        return sample

    @internal
    def imputer(self, outcome: str | None) -> Imputer:
        """How to draw the outcomes that non-response hides, if it models that."""
        raise BayespanelError(NO_IMPUTER)

    @internal
    def autoregression(self) -> Autoregression:
        """Which parameters carry its latent outcomes from wave to wave, if it is a VAR."""
        raise BayespanelError(NO_AUTOREGRESSION)

    @internal
    def chain(self) -> Chain:
        """How its outcome moves between categories."""
        raise BayespanelError(
            "Transitions need a model of one formula, with lag(y) and an outcome in categories."
        )

    @internal
    def unit_specific_blocks(self) -> list[UnitSpecific]:
        """The coefficients that have a population-averaged counterpart."""
        return []

    def explained_outcomes(self) -> dict[str, tuple[Floats, Bools]]:
        pairs = zip(self.observations(), self.observed.table().T, strict=False)
        return {rule.name: (y, rule.classify(np.nan_to_num(y)).exact) for rule, y in pairs}

    @internal
    def covariates(self, text: str | None) -> Terms:
        """Regressors for a descriptive regression: these, or else its own that are not lags."""
        return Variables(self.grid).terms(text or "1", True)

    @property
    def _given_rows(self) -> Rows:
        """The units' rows in the user's panel."""
        return self.rows

    @property
    def labels(self) -> list[str]:
        """The parameters' labels."""
        return list(self.space.labels)

    def __repr__(self) -> str:
        return printable("\n".join([*self.heading(), "", "Priors", repr(self.priors)]))

    def fit_ml(
        self,
        *,
        cov: str | None = None,
        cluster: UnitValues | None = None,
        weights: UnitValues | None = None,
        weight_type: str = "sampling",
        fixed: Mapping[str, float] | None = None,
        cores: int | None = None,
        executor: Any = None,
    ) -> Fit:
        """The maximum likelihood estimate.

        Parameters
        ----------
        cov
            Standard errors from the "hessian", from the outer product of the units' scores
            ("opg"), or from the sandwich by unit ("robust") or by "cluster". The default is
            "cluster" if that is given, "robust" with sampling weights, and else "hessian".
        cluster, weights
            A column that is constant within units, or a Series indexed by unit. With a term such
            as (1 | school), the groups take the units' place here and in `cov`.
        weight_type
            "sampling", or "frequency" if a unit stands for that many identical ones.
        fixed
            Parameters to hold at given values.
        cores
            The threads that integrate blocks of units; by default, one for each processor.
        executor
            A Dask `Client` or a `concurrent.futures` executor, whose workers integrate them
            instead. `cores` is then the number of its workers. The result is the same.

        Returns
        -------
        Fit
            The estimates, with their standard errors.

        Examples
        --------
        >>> round(model.fit_ml(cov="robust").loglik, 1)
        -1672.1
        """
        weighting = read_weighting(self.panel, self._given_rows, cov, cluster, weights, weight_type)
        with working_on(cores, executor):
            return point_estimate.estimate(self, "ML", weighting, fixed)

    def fit_map(
        self,
        *,
        cov: str | None = None,
        cluster: UnitValues | None = None,
        weights: UnitValues | None = None,
        weight_type: str = "sampling",
        fixed: Mapping[str, float] | None = None,
        cores: int | None = None,
        executor: Any = None,
    ) -> Fit:
        """The posterior mode, on the parameters' own scale.

        Sampling weights are scaled to a mean of one against the prior.

        Parameters
        ----------
        cov, cluster, weights, weight_type, fixed, cores, executor
            As in `fit_ml`.

        Returns
        -------
        Fit
            The mode, with standard errors from its curvature.

        Examples
        --------
        >>> round(float(model.fit_map().params["sigma_alpha"]), 1)
        1.7
        """
        weighting = read_weighting(self.panel, self._given_rows, cov, cluster, weights, weight_type)
        with working_on(cores, executor):
            return point_estimate.estimate(self, "MAP", weighting, fixed)

    def sample(
        self,
        draws: int = 1000,
        *,
        tune: int | None = None,
        chains: int = 4,
        cores: int | None = None,
        random_seed: Seed = None,
        form: str = "marginal",
        nuts_sampler: str = "nutpie",
        target_accept: float | None = None,
        progressbar: bool = True,
        keep_latent: bool = True,
        method: str = "nuts",
        **sampler_options: Any,
    ) -> "Posterior":
        """The posterior, by NUTS or by importance sampling.

        Parameters
        ----------
        draws, tune, chains, cores
            Per chain, `draws` are kept after `tune` are spent on adaptation: by default 200 for
            the marginal form and 1,000 for the latent.
        random_seed
            A number or a NumPy generator, for the same draws each time.
        form
            "marginal" integrates the latent variables out and starts from the mode and its
            Hessian. "latent" samples them, which is much slower.
        nuts_sampler
            "nutpie" or "pymc".
        target_accept
            By default 0.8, or 0.7 for a marginal form that is close to normal. Raise it if there
            are divergences.
        progressbar
            Whether to show the chains' progress.
        keep_latent
            Whether the latent form stores its draws of the unit effects and states.
        method
            "nuts", or "importance", which is quicker for a large panel. That corrects draws from
            an approximation at the mode, and hands over to NUTS if the approximation is poor.
        **sampler_options
            Passed to `nutpie.sample` or `pymc.sample`. Those that cannot take effect are refused.

        Returns
        -------
        Posterior
            The draws, with their diagnostics.

        Examples
        --------
        >>> model.sample(1500, random_seed=1, progressbar=False).draws.shape
        (6000, 4)
        """
        from bayespanel.inference.sampling import nuts

        settings = nuts.Settings(
            draws=draws,
            tune=(200 if form == "marginal" else 1000) if tune is None else tune,
            chains=chains,
            cores=cores,
            sampler=nuts_sampler,
            target_accept=target_accept,
            progressbar=progressbar,
            options=sampler_options,
            method=method,
        )
        # PyMC's variables follow a user's floatX, and the samplers work in double precision.
        in_double = shared_change("floatX", lambda: pytensor.config.change_flags(floatX="float64"))
        with working_on(cores), in_double:
            rng = np.random.default_rng(random_seed)
            return nuts.sample(self, form, settings, keep_latent, rng)

    def to_pymc(self, form: str = "latent") -> "pm.Model":
        """An ordinary PyMC model with the latent variables, or with them integrated out.

        Unless `integration` sets its accuracy, the "marginal" form uses a rule that is accurate
        over the posterior, which takes a search for the mode.

        Parameters
        ----------
        form
            "latent" or "marginal".

        Returns
        -------
        Model
            PyMC's.
        """
        return self.build_graph(form)

    @internal
    @abstractmethod
    def build_graph(self, form: str) -> "pm.Model":
        """For `to_pymc`."""

    def _rule_for_graph(self, form: str) -> Rule:
        graphs.require_form(form, self.rule)
        if form == "latent" or len(self.rule.ladder()) == 1:
            return self.rule
        from bayespanel.inference.sampling.mode import mode_whitening

        return mode_whitening(self, shortcuts=False).rule

    def adopt(self, trace: Any, *, names: Mapping[str, str] | None = None) -> "Posterior":
        """Another sampler's draws as a posterior of this model, for effects, checks and tables.

        The graph behind them may have any priors, but must have this model's likelihood. A trace
        that lacks a parameter, has one too many, or is of other units is refused.

        Parameters
        ----------
        trace
            A DataTree with a `posterior` group. A vector's entries are matched by their labels,
            or by their order if they have none. Other variables are kept in the result's `idata`.
        names
            From the model's labels or blocks to the trace's, where they differ, such as
            `{"beta[lag(y)]": "gamma", "initial": "pi"}`.

        Returns
        -------
        Posterior
            Of this model.

        Examples
        --------
        >>> model.adopt(post.idata).is_adopted
        True
        """
        from bayespanel.inference.sampling.adoption import adopt

        return adopt(self, trace, names)

    def loglik(self, params: Mapping[str, float], *, by_unit: bool = False) -> Any:
        """The log-likelihood at the given parameters: the total, or a Series with each unit's.

        Parameters
        ----------
        params
            A value for each label, such as a result's `params`.
        by_unit
            Whether to give each unit's; or with a term such as (1 | school), each group's.

        Returns
        -------
        float or Series
            With an accuracy that has been checked.

        Examples
        --------
        >>> round(model.loglik(fit.params), 1)
        -1672.1
        """
        with working_on():
            units, check = evaluate_accurately(self, self.space.vector(params))
        check.warn_if_inaccurate()
        return (
            pd.Series(units, self.independent_rows.units, name="loglik")
            if by_unit
            else float(units.sum())
        )

    def check_integration(self, params: Mapping[str, float]) -> IntegrationCheck:
        """How far the log-likelihood at the given parameters is from a much finer rule's.

        Parameters
        ----------
        params
            A value for each label, such as a result's `params`.

        Returns
        -------
        IntegrationCheck
            The error, and whether it is tolerable.

        Examples
        --------
        >>> model.check_integration(fit.params).accurate
        True
        """
        return evaluate_accurately(self, self.space.vector(params))[1]

    @cached_property
    def likelihood(self) -> Likelihood:
        return Likelihood(self)

    def __getstate__(self) -> dict[str, Any]:
        # Worker processes compile their own.
        return {name: value for name, value in vars(self).items() if name != "likelihood"}
