"""The command `fit`."""

import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import bayespanel as bp
from bayespanel.cli.arguments import FORMATS, METHODS
from bayespanel.cli.messages import say
from bayespanel.cli.output import Output
from bayespanel.cli.settings import read_family, read_panel
from bayespanel.exceptions import BayespanelError
from bayespanel.families.registry import FamilySetting
from bayespanel.formula.parsing import interval_ends
from bayespanel.inference.results.posterior import Posterior
from bayespanel.inference.results.result import Result
from bayespanel.latents.initial import Initial
from bayespanel.model.base import PanelModel
from bayespanel.model.staged import StagedModel
from bayespanel.reporting.report_checks import read_checks


def _refuse_conflicts(options: Namespace, family: FamilySetting) -> None:
    """Before anything slow, and so that no option is silently ignored."""
    methods = set(options.method)
    selection = options.selection is not None
    tables = [(options.out / f"estimates.{ending}").resolve() for ending in FORMATS]
    conflicts = {
        "--selection works with the methods ml, map and nuts.": (
            selection and methods & {"gee", "three-stage"}
        ),
        "--absent needs --selection.": options.absent and not selection,
        "gee needs --family probit or logit.": "gee" in methods
        and family not in ("probit", "logit"),
        "gee has no --initial or --errors: see --working.": (
            methods == {"gee"} and (options.initial or options.errors not in (None, "re"))
        ),
        "--initial-formula needs --initial heckman, wooldridge or bhargava_sargan.": (
            options.initial_formula is not None and options.initial in (None, "exogenous")
        ),
        "--cluster needs the method ml or map.": options.cluster and not methods & {"ml", "map"},
        f"--out must be a folder, and {options.out} is a file.": options.out.is_file(),
        f"A table would overwrite the data, {options.file}. Choose another --out.": (
            Path(options.file).expanduser().resolve() in tables
        ),
    }
    for message, found in conflicts.items():
        if found:
            raise BayespanelError(message)
    read_checks(options.checks)
    if options.cluster and (others := sorted(methods - {"ml", "map"})):
        say(f"warning: --cluster does not apply to {', '.join(others)}.")


def _model(options: Namespace, panel: bp.Panel, family: FamilySetting) -> PanelModel:
    initial: Initial = options.initial
    if options.initial_formula is not None:
        kinds: dict[str, Any] = {"heckman": bp.Heckman, "wooldridge": bp.Wooldridge}
        initial = kinds.get(options.initial, bp.BhargavaSargan)(options.initial_formula)
    if options.selection is not None:
        formulas = (options.formula, options.selection)
        absent = options.absent or "missed"
        return bp.SelectionModel(
            *formulas, panel, family, options.errors or "re", initial=initial, absent=absent
        )
    return bp.Model(options.formula, panel, family, options.errors, initial)


def _estimate(method: str, model: PanelModel, options: Namespace) -> Result:
    if method == "nuts":
        return model.sample(
            options.draws,
            chains=options.chains,
            form="marginal" if model.has_likelihood else "latent",
            random_seed=options.seed,
            progressbar=sys.stderr.isatty(),
        )
    if method == "three-stage":
        # `_refuse_conflicts` has refused it with a selection model.
        assert isinstance(model, StagedModel)
        return model.fit_three_stage()
    return (model.fit_ml if method == "ml" else model.fit_map)(cluster=options.cluster)


def fit(options: Namespace) -> int:
    has_bounds = interval_ends(options.formula.partition("~")[0].strip())
    is_metric = has_bounds or options.selection is not None
    family = read_family(options, "gaussian" if is_metric else "probit")
    _refuse_conflicts(options, family)
    panel = read_panel(options)
    if options.cluster:
        panel.sorted_column(options.cluster)
    model = None if options.method == ["gee"] else _model(options, panel, family)
    output = Output(options)
    try:
        return _run(options, panel, model, family, output)
    finally:
        output.remove_empty()
        output.warn_of_data_left()


def _run(
    options: Namespace,
    panel: bp.Panel,
    model: PanelModel | None,
    family: FamilySetting,
    output: Output,
) -> int:
    results: dict[str, Result] = {}
    for method in options.method:
        try:
            if method == "gee":
                result: Result = bp.gee(options.formula, panel, str(family), options.working)
            else:
                assert model is not None
                result = _estimate(method, model, options)
        except BayespanelError as error:
            say(f"{method} failed: {error}")
            continue
        results[METHODS[method]] = result
        try:
            output.keep(method, results)
        finally:
            # Even on a full disk, the estimates are not lost.
            print(result, end="\n\n", flush=True)
        # Sampling answers Ctrl-C by returning the draws so far.
        if isinstance(result, Posterior) and result.idata["posterior"].attrs.get("interrupted"):
            raise KeyboardInterrupt
    if len(results) > 1:
        print(bp.table(results, stars=options.stars), flush=True)
    if results:
        title = f"{Path(options.file).name}: {options.formula}"
        settings = {"checks": options.checks, "stars": options.stars, "random_seed": options.seed}
        say(f"wrote {bp.report(results, output.report, title=title, **settings)}")
    return int(len(results) < len(options.method))
