"""The random-effects models that several benchmarks fit."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

import bayespanel as bp
from benchmarks.harness import data_path


@dataclass(frozen=True)
class Case:
    title: str
    file: str
    unit: str
    time: str
    outcome: str
    regressors: str
    family: str = "probit"

    def data(self) -> pd.DataFrame:
        return pd.read_csv(data_path(self.file))

    def model(self) -> Any:
        panel = bp.Panel(self.data(), self.unit, self.time)
        return bp.ThresholdModel(f"{self.outcome} ~ {self.regressors}", panel, self.family)

    def for_r(self) -> tuple[object, ...]:
        return data_path(self.file), self.outcome, self.regressors, self.unit


CASES = {
    "wagepan": Case(
        "probit, wagepan", "wagepan.csv", "nr", "year", "union", "married + educ + black + hisp"
    ),
    "schizophrenia": Case(
        "ordered logit, schizophrenia",
        *("schizophrenia.csv", "id", "Week", "imps79o", "TxDrug + SqrtWeek + TxSWeek"),
        "ordered_logit",
    ),
    "union": Case(
        "probit, union",
        *(
            "union.csv",
            "idcode",
            "year",
            "union",
            "age + grade + not_smsa + south + year + south:year",
        ),
    ),
}
