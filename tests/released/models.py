"""A model of each kind that the first release accepted, and parameters to evaluate it at.

`record.json` has their labels and log-likelihoods under commit 25f9670. To write it again, run
this file with that commit's package on the path.
"""

import itertools
import json
import warnings
import zlib
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytensor.tensor as pt

import bayespanel as bp

RECORD = Path(__file__).with_name("record.json")


def panel(spacing="step"):
    rng = np.random.default_rng(1)
    unit, wave = np.divmod(np.arange(40 * 5), 5)
    x, z, *shocks = rng.standard_normal((5, unit.size))
    one, two, three = 0.5 * x + rng.standard_normal(40)[unit] + np.array(shocks)
    columns = {
        "id": unit,
        "t": wave + (rng.random(unit.size) / 2 if spacing == "continuous" else 0),
        "x": x,
        "z": z,
        "b": 1 * (one > 0),
        "o": np.searchsorted([-0.7, 0.7], two),
        "m": three,
        "c": three.clip(0),
        "n": rng.poisson(np.exp(two / 2)),
    }
    frame = pd.DataFrame(columns).drop(index=[9, 17, 23, 24, 100])
    frame["d"] = (frame["o"] == 2).groupby(frame["id"]).cummax() * 1
    return bp.Panel(frame, "id", "t", spacing)


class Counts(bp.CustomModel):
    def logp(self, y, index, params):
        return y * index - pt.exp(index) - pt.gammaln(y + 1)

    def draw(self, index, params, rng):
        return rng.poisson(np.exp(index))


class Outliers(bp.CustomModel):
    """A unit's posterior can have several peaks."""

    parameters = {"width": bp.Prior("HalfNormal", sigma=1)}  # noqa: RUF012

    def logp(self, y, index, params):
        width = params["width"] / 4
        return -pt.log(np.pi * width) - pt.log1p(((y - index) / width) ** 2)

    def draw(self, index, params, rng):
        return index + params["width"] / 4 * rng.standard_cauchy(index.size)


_NORMAL = {
    "probit": "b",
    "ordered_probit": "o",
    "gaussian": "m",
    bp.Tobit(0): "c",
    bp.Interval([-0.7, 0.7]): "o",
}
_LOGISTIC = {"logit": "b", "ordered_logit": "o"}
_INDEPENDENT = ["iid", "re", "state", "re+state", "factor(1)"]
_CORRELATED = ["re+ar1", "ar(2)", "re+ma1", "unstructured"]
_STARTS = {
    "heckman": bp.Heckman("x + z"),
    "restart": bp.Heckman("x", gaps="restart"),
    "wooldridge": bp.Wooldridge(),
    "exogenous": "exogenous",
}


def _single():
    def model(formula, *arguments, spacing="step", **options):
        return lambda: bp.ThresholdModel(formula, panel(spacing), *arguments, **options)

    for family, y in (_NORMAL | _LOGISTIC).items():
        for errors in _INDEPENDENT + (_CORRELATED if family in _NORMAL else []):
            yield f"{family}, {errors}", model(f"{y} ~ x", family, errors)
        for name, initial in _STARTS.items():
            yield f"{family}, {name}", model(f"{y} ~ lag({y}) + x", family, "re", initial)
        yield f"{family}, by wave", model(f"{y} ~ x + z", family, varying="x", heteroskedastic=True)
    for family, y in _NORMAL.items():
        yield f"{family}, habit", model(f"{y} ~ lag(latent({y})) + x", family)
    free = bp.Heckman("x", correlation="free")
    yield "free start", model("b ~ lag(b) + x", initial=free)
    yield "duration", model("b ~ duration(b) + x", initial=bp.Heckman("x"))
    yield "absorbing", model("d ~ x", "logit", "state", absorbing=1)
    yield "mundlak", model("b ~ x + z", mundlak=True)
    yield "cuts by wave", model("o ~ x", "ordered_probit", cuts_by_wave=True)
    yield "continuous", model("b ~ x", "logit", "state", spacing="continuous")
    yield "own rule", model("b ~ x", integration=bp.GaussHermite(5))


def _systems():
    def model(equations, *arguments, **options):
        return lambda: bp.SystemModel(equations, panel(), *arguments, **options)

    families = {"b": "probit", "c": bp.Tobit(0)}
    for errors in "iid", "re", "re+ar1", "unstructured":
        yield f"system, {errors}", model(["b ~ x", "c ~ z"], families, errors)
    dynamic = ["b ~ lag(b) + x", "c ~ lag(latent(c)) + latent(b) + z"]
    yield "system, dynamic", model(dynamic, families, initial=bp.Heckman("x + z"))
    indicators = {"m": "gaussian", "b": "probit", "o": "ordered_probit"}
    yield "system, factor", model(["f ~ x"], indicators, factors={"f": list(indicators)})
    for (family, y), errors in itertools.product(_NORMAL.items(), ["iid", "re"]):
        equation = [f"{y} ~ lag({y}) + x"]
        yield f"system of one, {family}, {errors}", model(equation, family, errors, bp.Heckman("x"))
    yield "system of one, by wave", model(["b ~ x"], "probit", heteroskedastic=True)


def _custom():
    def model(kind, formula, errors):
        return kind(formula, panel(), errors, mundlak="x")

    for errors in "re", "state":
        yield f"counts, {errors}", partial(model, Counts, "n ~ x", errors)
        yield f"outliers, {errors}", partial(model, Outliers, "m ~ x", errors)


def _selection():
    def model(y, selection, *arguments, dropout=False, **options):
        data = panel().data.sort_values(["id", "t"])
        responds = (data["z"] + data["m"] > -1) | (data.groupby("id").cumcount() == 0)
        data["s"] = 1 * (responds.groupby(data["id"]).cummin() if dropout else responds)
        given = bp.Panel(data, "id", "t")
        settings = {"absent": "ineligible", "absorbing": dropout} | options
        return bp.SelectionModel(f"{y} ~ x", selection, given, *arguments, **settings)

    for family, y in _NORMAL.items():
        yield f"selection, {family}", partial(model, y, "s ~ z + lag(s)", family)
    yield "selection, iid", partial(model, "m", "s ~ z", errors="iid", rho_shocks=0.3)
    yield "selection, Ridder", partial(model, "m", "s ~ z + m")
    yield "selection, dropout", partial(model, "m", "s ~ initial(m) + z", dropout=True)


def _autoregressions():
    def model(outcomes, **options):
        data = panel().data
        data["hidden"] = data["m"].where(data["b"] == 1)
        return bp.CensoredVAR(outcomes, bp.Panel(data, "id", "t"), **options)

    yield "VAR", partial(model, "m", lags=2)
    yield "VAR, censored", partial(model, ["c", "z"], lower={"c": 0}, time_effects=False)
    yield "VAR, selected", partial(model, "hidden", selection="b ~ 1", heteroskedastic=True)


MODELS = dict(itertools.chain(_single(), _systems(), _custom(), _selection(), _autoregressions()))


def parameters(labels):
    """Valid values that differ by label."""
    values = {}
    for position, label in enumerate(labels):
        share = zlib.crc32(label.encode()) / 2**32
        block = label.partition("[")[0]
        if block.endswith("cut"):
            first = next(at for at, own in enumerate(labels) if own.startswith(block + "["))
            values[label] = (position - first) % 2 - 0.7 + 0.3 * share
        elif label.startswith(("sigma", "width", "theta", "loading")):
            values[label] = 0.6 + 0.6 * share
        elif label.startswith(("rho", "correlation", "pacf", "ma")):
            values[label] = 0.1 + 0.15 * share
        else:
            values[label] = 0.7 * share - 0.2
    return values


def evaluated(name):
    with warnings.catch_warnings(action="ignore"):
        model = MODELS[name]()
        params = parameters(model.labels)
        tolerance = model.check_integration(params).tolerance
        return {"labels": model.labels, "loglik": model.loglik(params), "tolerance": tolerance}


if __name__ == "__main__":
    lines = [f"{json.dumps(name)}: {json.dumps(evaluated(name))}" for name in MODELS]
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
