"""The `bayespanel` command. Nothing heavy is imported until the arguments have been read."""

import io
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence

from bayespanel.cli.arguments import parse
from bayespanel.cli.messages import say
from bayespanel.exceptions import BayespanelError


def main(arguments: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A terminal that lacks a letter of some label must not cost the user a fit.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        options = parse(arguments)
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
            status = _run(options)
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader, such as `head`, has had enough. Python would flush again on leaving.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (BayespanelError, OSError) as error:
        say(error)
        return 1
    except KeyboardInterrupt:
        say("interrupted")
        return 130
    return status


def _run(options: Namespace) -> int:
    # Figures go to files, so no display is needed.
    os.environ.setdefault("MPLBACKEND", "Agg")
    if options.command == "fit":
        from bayespanel.cli.fit import fit

        return fit(options)
    if options.command == "replicate":
        from bayespanel.cli.papers import replicate

        replicate(options.paper, options.arguments)
    elif options.command == "demo":
        from bayespanel.demo import run_demo

        run_demo(options.out, options.draws)
    else:
        from bayespanel.cli.inspection import describe, selectivity

        (describe if options.command == "describe" else selectivity)(options)
    return 0
