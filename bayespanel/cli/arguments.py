"""The commands and their options."""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from bayespanel._version import __version__
from bayespanel.cli.papers import papers
from bayespanel.exceptions import unknown_name

METHODS = {"ml": "ML", "map": "MAP", "nuts": "NUTS", "three-stage": "Three-stage", "gee": "GEE"}
FORMATS = {
    "txt": "text",
    "html": "html",
    "md": "markdown",
    "tex": "latex",
    "csv": "csv",
    "xlsx": "excel",
}
_INITIAL = ("heckman", "wooldridge", "bhargava_sargan", "exogenous")


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # Abbreviations that work today would break when an option is added.
        super().__init__(allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message.rstrip('.')}. See `{self.prog} --help`.\n")


def _limit(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _whole(least: int) -> Callable[[str], int]:
    def read(text: str) -> int:
        if not text.isdecimal() or int(text) < least:
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of {least} or more")
        return int(text)

    return read


def _methods(text: str) -> list[str]:
    names = list(dict.fromkeys(name.strip().lower() for name in text.split(",")))
    for name in names:
        if name not in METHODS:
            raise argparse.ArgumentTypeError(str(unknown_name("method", name, METHODS)))
    return names


def _path(text: str) -> Path:
    """A shell leaves ~ as it is after an equals sign."""
    return Path(text).expanduser()


def _table_file(text: str) -> Path:
    if Path(text).suffix[1:].lower() not in FORMATS:
        raise argparse.ArgumentTypeError(f"{text!r} must end in .{', .'.join(FORMATS)}")
    return _path(text)


def _add_data(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", metavar="FILE", help="CSV, Stata, SPSS, SAS, R, Excel, Parquet, ..."
    )
    add = parser.add_argument_group("the panel").add_argument
    add("--unit", required=True, metavar="COLUMN", help="identifies the units")
    add("--time", metavar="COLUMN", help="identifies the waves; a static model needs none")
    add(
        "--spacing",
        choices=("step", "waves", "continuous"),
        default="step",
        help="a wave is the times' common step (the default), or each distinct time; or time "
        "is continuous",
    )
    add("--wide", nargs="*", metavar="STUB", help="one row per unit, as in y1990, y1991")

    add = parser.add_argument_group("reading, where detection does not suffice").add_argument
    many: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}
    keyed: dict[str, Any] = many | {"action": "append", "metavar": ("COLUMN VALUE", "VALUE")}
    add("--sheet", help="a sheet's name, or its number from 1")
    add("--header", type=_whole(1), metavar="ROW", help="the row of the column names, from 1")
    add("--encoding", help="such as cp1252")
    add("--sep", help=r"the separator, such as ';' or '\t'")
    add("--decimal", metavar="MARK", help="'.' or ','")
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="whether 1/2/2020 is 1 February")
    add("--missing", metavar="VALUE", help="further values that mean no value", **many)
    add("--missing-in", help="the same for one column; may be repeated", **keyed)
    add("--text", metavar="COLUMN", help="columns to take exactly as written", **many)
    add("--numeric", metavar="COLUMN", help="labelled columns that keep their codes", **many)
    add("--categories", help="a column's values from lowest to highest; may be repeated", **keyed)


def _add_model(parser: argparse.ArgumentParser, family: str) -> Callable[..., Any]:
    add = parser.add_argument_group("the model").add_argument
    add("--formula", required=True, help="such as 'y ~ lag(y) + x + C(year)'")
    add("--family", metavar="NAME", help=f"such as logit, tobit or poisson ({family})")
    add("--base", metavar="VALUE", help="a multinomial logit's base category (the first)")
    add("--lower", type=_limit, help="a tobit's lower limit, or its column (0, if it has neither)")
    add("--upper", type=_limit, help="a tobit's upper limit, or its column")
    add("--limits", type=float, nargs="+", metavar="LIMIT", help="those between interval classes")
    add("--errors", help="such as iid, re+ar1, state or mass(2) (re, unless there is a ( | ) term)")
    add("--selection", metavar="FORMULA", help="the response equation, such as 's ~ x + z'")
    add(
        "--absent",
        choices=("missed", "ineligible"),
        help="for non-response: what a wave without a row is (missed)",
    )
    add("--cluster", metavar="COLUMN", help="cluster the standard errors by it")
    return add


def _add_fit(parser: argparse.ArgumentParser) -> None:
    _add_data(parser)
    add = _add_model(parser, "probit; gaussian with --selection")
    add("--initial", choices=_INITIAL, metavar="NAME", help=f"with a lag: {', '.join(_INITIAL)}")
    add("--initial-formula", metavar="TERMS", help="its regressors, such as 'age + educ'")
    add = parser.add_argument_group("estimation and output").add_argument
    add("--method", type=_methods, default="ml", help=f"any of {','.join(METHODS)} (%(default)s)")
    add("--draws", type=_whole(1), default=1000, help="per chain, for nuts (%(default)s)")
    add("--chains", type=_whole(1), default=4, help="for nuts (%(default)s)")
    add("--seed", type=_whole(0), help="for nuts and the predictive checks")
    add("--working", default="exchangeable", help="the correlation for gee (%(default)s)")
    add("--stars", action="store_true", help="mark p < 0.1, 0.05 and 0.01 in the tables")
    add("--checks", nargs="*", metavar="NAME", help="the report's checks; alone, it means none")
    add("--no-data", action="store_true", help="save the results (.nc) without the data's rows")
    add(
        "--out",
        type=_path,
        required=True,
        metavar="DIR",
        help="the folder to write to; its .nc files hold the data's rows, unless --no-data",
    )


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = _Parser(
        prog="bayespanel",
        description="Panel models for binary, ordered, censored and selectively missing outcomes.",
    )
    parser.add_argument("--version", action="version", version=f"bayespanel {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str, usage: str | None = None) -> argparse.ArgumentParser:
        usage = usage and f"%(prog)s FILE --unit COLUMN --time COLUMN {usage}"
        description = f"{purpose[0].upper()}{purpose[1:]}."
        return commands.add_parser(name, help=purpose, description=description, usage=usage)

    purpose = "fit a model, and write the results, their tables and a report"
    _add_fit(command("fit", purpose, "--formula FORMULA --out DIR [options]"))

    describe = command("describe", "summarise a panel's waves and columns", "[options]")
    purpose = "test whether non-response biases an equation"
    selectivity = command("selectivity", purpose, "--formula FORMULA [options]")
    for each in describe, selectivity:
        _add_data(each)
        kinds = f"also write the table: .{', .'.join(FORMATS)}"
        each.add_argument("--out", type=_table_file, metavar="FILE", help=kinds)
    add = _add_model(selectivity, "gaussian")
    add("--cov", choices=("robust", "classical"), help="the tests' covariance (robust)")
    add("--level", type=float, default=0.05, help="of significance (%(default)s)")

    add = command("replicate", "reproduce a paper's tables").add_argument
    add("paper", metavar="PAPER", help=f"{', '.join(papers())}; or the start of one")
    own = add("arguments", nargs=argparse.REMAINDER, help="its own options: see PAPER --help")
    own.required = False

    add = command("demo", "fit a dynamic probit of union membership, and check it").add_argument
    add("--out", type=_path, default="bayespanel-demo", help="folder for the plots (%(default)s)")
    add("--draws", type=_whole(1), default=1000, help="draws per chain (%(default)s)")
    return parser.parse_args(arguments)
