"""A random-effects probit with three continuous regressors and 10 waves: UNITS."""

import json
import sys
import time

import numpy as np

import bayespanel as bp
from benchmarks.harness import peak_gigabytes
from benchmarks.simulated import TRUTH, binary_panel

bp.ThresholdModel("y ~ x", bp.Panel(binary_panel(50, 10), "id", "t")).fit_ml()
before = peak_gigabytes()
data = binary_panel(int(sys.argv[1]), 10)
began = time.perf_counter()
fit = bp.ThresholdModel("y ~ x + z + w", bp.Panel(data, "id", "t")).fit_ml()
fit.summary()
facts = {"seconds": time.perf_counter() - began, "peak": peak_gigabytes(), "before": before}
print(json.dumps(facts | {"miss": np.abs((fit.params - TRUTH) / fit.std_errors).max()}))
