import copy
import html
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import pytest

import bayespanel as bp
from bayespanel.reporting import page, report_checks
from tests.panels import panel_of, selection_model, simulate, simulate_selection

POSTERIOR = Path(__file__).parents[1] / "inference" / "saved" / "format_1_posterior.nc"


@pytest.fixture(scope="module")
def fit():
    return bp.ThresholdModel("y ~ x", panel_of(simulate(80, 4))).fit_ml()


@pytest.fixture
def written(tmp_path):
    def write(results, **options):
        path = bp.report(results, tmp_path / "report.html", draws=5, random_seed=1, **options)
        return path.read_text(encoding="utf-8")

    return write


@pytest.fixture
def undrawn(monkeypatch):
    """Captions in place of figures, which are the slow part."""
    monkeypatch.setattr(page, "picture", lambda draw, caption: f"<figure>{caption}</figure>")


@pytest.mark.slow
def test_a_report_stands_alone_and_escapes_names(written):
    posterior, name = bp.load(POSTERIOR), "<script>$\\a$"
    results = {name: posterior, "ML": posterior.model.fit_ml()}
    text = written(results, title=name, checks="transition_matrix")
    assert "<script" not in text
    assert f"<h1>{html.escape(name)}</h1>" in text
    links = re.findall(r'(?:src|href)="(.{0,22})', text)
    assert all(link.startswith(("#", "data:image/png;base64,")) for link in links)
    assert len(re.findall('<img alt="[^"]', text)) == 5
    assert all(part in text for part in ("between_sd", "R-hat", "Integration:", "0 of 4"))
    assert not plt.get_fignums()


@pytest.mark.usefixtures("undrawn")
def test_each_check_is_made_or_has_a_reason(written, fit):
    selection = selection_model(simulate_selection(80)).fit_ml()
    others = {"linear": bp.LinearModel("y ~ x", fit.model.panel).fit_fe()}
    text = written({"probit": fit, "selection": selection} | others)
    made, absent = text.split("Checks not made")
    assert "transition_matrix: probit<" in made
    assert "response_rates: selection<" in made
    assert "response patterns" in made
    assert "transition_matrix for selection: This check needs categories" in absent
    assert "All checks of linear" in absent
    assert all(check in text for check in report_checks.CHECKS)


@pytest.mark.slow
def test_each_outcome_of_an_autoregression_has_its_own_figure(written):
    frame = simulate_selection(200).assign(other=simulate_selection(200, seed=7)["whole"])
    fit = bp.CensoredVAR(["whole", "other"], panel_of(frame)).fit_map()
    text = written(fit, checks="autocovariance")
    assert text.count('alt="Covariance') == 2
    assert 'alt="Impulse responses' in text


def test_a_failure_to_converge_heads_the_page(written, fit):
    failed = copy.copy(fit)
    failed.converged = False
    assert "ML: NOT CONVERGED" in written(failed, checks=[]).split("<h2")[0]


def test_an_unexpected_error_is_raised_and_keeps_the_earlier_file(
    written, fit, tmp_path, monkeypatch
):
    before = written(fit, checks=[])
    monkeypatch.setattr(report_checks, "ppc", lambda *_, **__: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        written(fit)
    assert [path.read_text(encoding="utf-8") for path in tmp_path.iterdir()] == [before]


def test_wrong_arguments_are_named(written, fit, tmp_path):
    with pytest.raises(bp.BayespanelError, match="Did you mean 'polychoric'"):
        written(fit, checks=["polycoric"])
    with pytest.raises(bp.BayespanelError, match="folder does not exist"):
        bp.report(fit, tmp_path / "no" / "report.html")


def test_a_labelled_outcome_has_its_share_and_nothing_is_said_twice(written, undrawn, tmp_path):
    frame = simulate(80, 4)
    labelled = frame.assign(y=pd.Categorical.from_codes(frame.y, ["No", "Yes"]))
    labelled.to_stata(tmp_path / "a.dta", write_index=False)
    fit = bp.ThresholdModel("y ~ x", bp.read_panel(tmp_path / "a.dta", "id", "t")).fit_ml()
    text = written({"a": fit, "b": fit}, checks=[])
    assert f"{frame.y.mean():.3f}" in text
    assert all(len(own) < 120 for own in re.findall(r"<caption.*?>(.*?)</caption>", text, re.S))
    assert text.count("Outcome:") <= 1


def test_patterns_of_named_levels_have_short_ticks():
    frame = simulate(80, 4)
    words = pd.Categorical.from_codes(frame.y, ["Not employed", "Employed"], ordered=True)
    fit = bp.ThresholdModel("y ~ x", panel_of(frame.assign(y=words))).fit_ml()
    axes = bp.ppc(fit, "pattern_frequencies", draws=5, random_seed=1).plot().axes[0]
    assert {len(tick.get_text()) for tick in axes.get_xticklabels()} == {4}
    assert "0 = Not employed, 1 = Employed" in axes.get_xlabel()


def test_letters_that_no_font_has_are_named(written):
    # A letter of Nüshu, which few fonts have.
    frame = simulate(80, 4).rename(columns={"x": "\U00016fe1"})
    fit = bp.ThresholdModel("y ~ `\U00016fe1`", panel_of(frame)).fit_ml()
    with pytest.warns(bp.BayespanelWarning, match="No installed font"):
        assert "shows boxes" in written(fit, checks=[])
