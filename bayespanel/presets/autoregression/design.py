"""An autoregression as a design of the engine: a system with latent lags."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespanel._types import Bools, Floats, Ints
from bayespanel.data.completion import Completion
from bayespanel.data.panel import Panel
from bayespanel.data.rows import Rows
from bayespanel.exceptions import collecting_warnings
from bayespanel.families.binary import PROBIT
from bayespanel.families.gaussian import Gaussian
from bayespanel.families.tobit import Tobit
from bayespanel.formula.terms import Source, Terms
from bayespanel.latents.initial import Heckman
from bayespanel.model.design.design import Design
from bayespanel.model.design.needs import Needs
from bayespanel.model.design.row_choice import latent_chains
from bayespanel.model.design.sample import Sample
from bayespanel.model.design.variable import Variable
from bayespanel.model.design.visibility import Gate, Visibility
from bayespanel.model.equation import Equation
from bayespanel.model.specification import Declaration, Specification
from bayespanel.presets.autoregression.coordinates import Coordinates
from bayespanel.presets.autoregression.mean import Column, MeanStructure


class Waves(NamedTuple):
    """Some units' waves, in order. Each has a value for each row."""

    units: pd.Index
    times: pd.Index
    wave: Ints


class AutoregressionDesign(Design):
    """Its panel has a row for each wave that the model covers, and a column for each coefficient.

    `completion` says how that follows from the user's.
    """

    def __init__(self, at: Coordinates, mean: MeanStructure, heteroskedastic: bool) -> None:
        data = at.data
        self._at = at
        self._mean = mean
        self.column_names = {own: f"_column{k}_" for k, own in enumerate(mean.columns)}

        unit, wave = np.nonzero(at.covered)
        code = at.units[unit]
        regressors = {name: values[unit, wave] for name, values in mean.regressors.items()}
        self._given_scores = data.y[code, wave]
        if data.indicator:
            self._given_scores = np.column_stack([self._given_scores, data.selected[code, wave]])
        self._stand_ins = [f"_outcome{k}_" for k in range(at.width)]
        outcomes = dict(zip(self._stand_ins, self._given_scores.T, strict=True))
        waves = Waves(data.panel.units[code], data.times[wave], wave)
        grid = self.panel_of(waves, regressors, outcomes)
        source = data.wide(np.arange(data.panel.n_rows, dtype=float))[code, wave]
        self.completion = Completion(
            data.panel, grid, np.nan_to_num(source, nan=-1).astype(int), {}
        )

        families = [Tobit(float(low)) if np.isfinite(low) else Gaussian() for low in data.limits]
        equations = [
            Equation(f"{name} ~ 1", family)
            for name, family in zip(self._stand_ins, [*families, PROBIT], strict=False)
        ]
        specification = Specification.read(equations, heteroskedastic=heteroskedastic)
        # The data have been checked, and in their user's own terms.
        with collecting_warnings():
            super().__init__(specification, grid)

    def panel_of(
        self,
        waves: Waves,
        regressors: Mapping[str, Floats],
        outcomes: Mapping[str, Floats] | None = None,
    ) -> Panel:
        """With the columns that these regressors give, for each coefficient."""
        given = self._at.data.panel
        columns = {given.unit: waves.units, given.time: waves.times, **(outcomes or {})}
        for column, name in self.column_names.items():
            columns[name] = column.values(regressors, waves.wave)
        panel = given.with_rows(pd.DataFrame(columns))
        panel.keep_time(waves.wave[panel.given_position].astype(float))
        return panel

    def sources(self) -> dict[str, str | float]:
        """For each of the engine's coefficients, the autoregression's label."""
        sources: dict[str, str | float] = {}
        for number, variable in enumerate(self.variables):
            for equation in variable.equations:
                terms = self._mean.terms_of(number, initial=equation.role.initial)
                labels = [term.label for term in terms if not term.is_offset]
                sources |= zip(equation.own_blocks[0].labels, labels, strict=True)
        return sources

    def read_variable(self, declaration: Declaration) -> Variable:
        assert declaration.family
        number = self._stand_ins.index(declaration.outcome)
        observation = declaration.family.encode(declaration.outcome, self.panel)
        observation = observation.on(self.panel, self._given_scores[:, number])
        observation.name = self._at.names[number]
        return Variable(replace(declaration, is_vetted=True), observation, self.panel)

    def read_visibility(self) -> Visibility:
        data = self._at.data
        leader = self._at.width - 1 if data.indicator else int(np.isfinite(data.limits).argmax())
        limit = 0.0 if data.indicator else float(data.limits[leader])
        gates = [Gate(int(hidden), leader, 1, limit) for hidden in np.flatnonzero(data.covered)]
        return Visibility(self.outcomes, self.panel, gates)

    def read_terms(self, variable: Variable) -> Terms:
        return self._terms(self.variables.index(variable), initial=False)

    def read_needs(self) -> Needs:
        starting = {
            each.name: self._terms(k, initial=True) for k, each in enumerate(self.variables)
        }
        habits = list(range(1, self._at.lags + 1))
        return Needs(Heckman(), starting, self.data.terms("1"), [], habits, [])

    def choose_sample(self, without_outcome: Bools, *, with_hidden_lags: bool) -> Sample:
        """Every wave from the first on, while the regressors are known."""
        is_initial = self.panel.wave < self._at.lags
        usable = np.all([self.data.all_known(each.terms) for each in self.variables], axis=0)
        no_restart = np.zeros_like(usable)
        chains = latent_chains(self.data, self.needs.habits, usable, is_initial, no_restart)
        return Sample(Rows(self.panel, chains.chosen, is_initial), {})

    @property
    def redrawn(self) -> Bools:
        """Also what is missing at random, since it may say whether other outcomes are seen."""
        return np.ones((len(self.rows), len(self.outcomes)), dtype=bool)

    def as_recorded(self, drawn: Floats) -> Floats:
        recorded = self.visibility.as_seen(drawn)
        recorded[np.isnan(self.scores) & ~self.visibility.closed(self.scores)] = np.nan
        return recorded

    def _terms(self, variable: int, *, initial: bool) -> Terms:
        texts = ["0"]
        aliases = {}
        links = []
        for term in self._mean.terms_of(variable, initial=initial):
            if isinstance(term.source, Column):
                name = self.column_names[term.source]
                aliases[name] = term.label
                texts.append(f"offset({name})" if term.is_offset else name)
            else:
                links.append(Source(self._at.names[term.source.variable], term.source.depth))
        terms = Terms(" + ".join(texts), self.column_names.values())
        terms.aliases = aliases
        terms.links = links
        return terms
