"""Wooldridge's dynamic probit on wagepan, from the file to the standard errors."""

import json
import sys

import pandas as pd

import bayespanel as bp

panel = bp.Panel(pd.read_csv(sys.argv[1]), "nr", "year")
model = bp.ThresholdModel("union ~ lag(union) + married + C(year)", panel, initial=bp.Wooldridge())
fit = model.fit_ml()
label = "beta[lag(union)]"
print(json.dumps({"lag": fit.params[label], "std_error": fit.std_errors[label]}))
