"""The command `replicate`."""

import importlib
import sys

from bayespanel.exceptions import unknown_name
from bayespanel.papers import FOLDER


def papers() -> list[str]:
    return sorted(path.parent.name for path in FOLDER.glob("*/replicate.py"))


def replicate(paper: str, arguments: list[str]) -> None:
    found = [name for name in papers() if name.startswith(paper.lower())]
    if len(found) != 1:
        raise unknown_name("paper", paper, papers())
    before = sys.argv
    sys.argv = [f"bayespanel replicate {found[0]}", *arguments]
    try:
        importlib.import_module(f"bayespanel.papers.{found[0]}.replicate").main()
    finally:
        sys.argv = before
