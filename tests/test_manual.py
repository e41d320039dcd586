import doctest
import inspect
import re
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayespanel as bp

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("models/*/*.md"))]
EXAMPLE = re.compile(r"(?ms)^```python\n(.*?)^```")


def name(page):
    return page.relative_to(ROOT).as_posix()


def read(page):
    return page.read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def known():
    """What the pages take for granted: the README's objects, on a few men to keep it short."""
    df = bp.examples.wagepan().query("nr % 3 == 0")
    panel = bp.Panel(df, unit="nr", time="year")
    formula, start = "union ~ lag(union) + married + educ + black + hisp", bp.Heckman("married")
    model = bp.ThresholdModel(formula, panel, initial=start)
    post = model.sample(random_seed=1, progressbar=False)
    return {"bp": bp, "np": np, "pd": pd, "df": df, "panel": panel, "model": model} | {
        "ml": model.fit_ml(),
        "post": post,
    }


@pytest.mark.manual
@pytest.mark.filterwarnings("ignore::bayespanel.BayespanelWarning")
# PyTensor says this of any distribution that draws in Python.
@pytest.mark.filterwarnings("ignore:Numba will use object mode")
# az.psense raises it in its own code.
@pytest.mark.filterwarnings("ignore:DataTree.ds is deprecated")
@pytest.mark.parametrize("page", [page for page in PAGES if EXAMPLE.search(read(page))], ids=name)
def test_its_examples_run(page, known, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    known["df"].to_stata("wages.dta", write_index=False)
    names = dict(known)
    for example in EXAMPLE.findall(read(page)):
        exec(compile(example, name(page), "exec"), names)


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_its_links_lead_somewhere(page):
    text = re.sub(r"(?s)```.*?```|`[^`\n]*`", "", read(page))
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"(?m)^#+ (.*)", read(target).lower())
            assert anchor in [re.sub(r"[^\w -]", "", t).replace(" ", "-") for t in titles], anchor


def test_the_readme_lists_every_page():
    assert [page for page in PAGES[1:] if f"({name(page)})" not in read(PAGES[0])] == []


REFERENCE = runpy.run_path(str(ROOT / "scripts" / "reference.py"))
PUBLIC = REFERENCE["called"]() | REFERENCE["returned"]()


def test_everything_public_has_an_example():
    assert [name for name, item in PUBLIC.items() if ">>> " not in item.__doc__] == []


def public_callables():
    """By name: the functions, the classes that users make, and every class's methods."""
    callables = {
        name: item
        for name, item in REFERENCE["called"]().items()
        if not (inspect.isclass(item) and issubclass(item, Exception))
    }
    for name, item in PUBLIC.items():
        for member, function in REFERENCE["members"](item).items():
            if not REFERENCE["is_property"](item, member):
                callables[f"{name}.{member}"] = function
    return callables


def documented_parameters(item):
    docstring = inspect.cleandoc(item.__doc__)
    section = docstring.partition("Parameters\n----------\n")[2].partition("\n\n")[0]
    headings = [line for line in section.splitlines() if not line.startswith(" ")]
    return set(re.findall(r"\w+", " ".join(headings)))


def test_every_public_parameter_is_documented_and_no_other():
    mismatched = {}
    for name, item in public_callables().items():
        # A distribution takes the arguments of its `dist`.
        signature = inspect.signature(getattr(item, "dist", item))
        parameters = set(signature.parameters) - {"self", "cls"}
        if difference := parameters ^ documented_parameters(item):
            mismatched[name] = difference
    assert mismatched == {}


def test_everything_public_says_what_it_returns():
    silent = [
        name
        for name, item in public_callables().items()
        if not inspect.isclass(item)
        and inspect.signature(item).return_annotation is not None
        and "Returns\n-------\n" not in inspect.cleandoc(item.__doc__)
    ]
    assert silent == []


@pytest.mark.manual
@pytest.mark.filterwarnings("ignore::bayespanel.BayespanelWarning")
def test_the_docstrings_examples_give_what_they_show(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(REFERENCE["SETUP"], names)
    members = [member for item in PUBLIC.values() for member in REFERENCE["members"](item).values()]
    runner = doctest.DocTestRunner()
    for item in dict.fromkeys([*PUBLIC.values(), *members]):
        runner.run(doctest.DocTestParser().get_doctest(item.__doc__, names, item.__name__, "", 0))
    assert runner.tries > len(PUBLIC)
    assert runner.failures == 0


def test_the_reference_follows_the_docstrings():
    assert read(REFERENCE["PAGE"]) == REFERENCE["text"](), "run scripts/reference.py"
