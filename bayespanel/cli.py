"""The `bayespanel` command."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from bayespanel._version import __version__
from bayespanel.exceptions import BayespanelError


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="bayespanel",
        description="Panel models for binary and ordered outcomes, by NUTS and maximum likelihood.",
    )
    parser.add_argument("--version", action="version", version=f"bayespanel {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    demo = commands.add_parser(
        "demo", help="fit a dynamic probit of union membership, and check it"
    )
    demo.add_argument(
        "--out",
        type=Path,
        default=Path("bayespanel-demo"),
        help="folder for the plots (%(default)s)",
    )
    demo.add_argument("--draws", type=int, default=1000, help="draws per chain (%(default)s)")
    options = parser.parse_args(arguments)

    from bayespanel.demo import run_demo

    try:
        run_demo(options.out, options.draws)
    except (BayespanelError, OSError) as error:
        print(f"bayespanel: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0
