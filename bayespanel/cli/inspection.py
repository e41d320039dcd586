"""The commands that print one table: `describe` and `selectivity`."""

from argparse import Namespace
from pathlib import Path

import bayespanel as bp
from bayespanel.cli.arguments import FORMATS
from bayespanel.cli.settings import read_family, read_panel
from bayespanel.console import printable
from bayespanel.data.description import shape_of
from bayespanel.display.files import writable
from bayespanel.display.grid import lay_out
from bayespanel.display.tabular import Tabular
from bayespanel.display.text import Summary
from bayespanel.exceptions import BayespanelError


def _check_out(options: Namespace) -> None:
    if options.out and writable(options.out) == Path(options.file).expanduser().resolve():
        raise BayespanelError(f"--out would overwrite the data, {options.file}.")


def _show(table: Tabular, path: Path | None) -> None:
    if path:
        getattr(table, f"to_{FORMATS[path.suffix[1:].lower()]}")(path)
    print(printable(str(table.to_text())))


def describe(options: Namespace) -> None:
    _check_out(options)
    panel = read_panel(options)
    found = panel.describe()
    _show(Summary(repr(found), found.table, lay_out(found.table, shape_of(panel))), options.out)


def selectivity(options: Namespace) -> None:
    _check_out(options)
    family = read_family(options, "gaussian")
    if options.cluster and options.cov == "classical":
        raise BayespanelError("--cluster does not go with --cov classical.")
    tests = bp.selectivity_tests(
        options.formula,
        read_panel(options),
        options.selection,
        family=family,
        errors=options.errors or "re",
        absent=options.absent or "missed",
        cov="cluster" if options.cluster else options.cov or "robust",
        cluster=options.cluster,
        level=options.level,
    )
    _show(tests, options.out)
