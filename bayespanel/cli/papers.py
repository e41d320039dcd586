"""The replications: inside the package in a wheel, and beside it in a checkout."""

import importlib
import importlib.util
import sys
from pathlib import Path

from bayespanel.exceptions import unknown_name

_PACKAGE = "bayespanel._papers"


def _folder() -> Path:
    package = Path(__file__).parents[1]
    return package / "_papers" if (package / "_papers").is_dir() else package.parent / "models"


def papers() -> list[str]:
    return sorted(path.parent.name for path in _folder().glob("*/replicate.py"))


def replicate(paper: str, arguments: list[str]) -> None:
    found = [name for name in papers() if name.startswith(paper.lower())]
    if len(found) != 1:
        raise unknown_name("paper", paper, papers())
    if _PACKAGE not in sys.modules:
        # By its place, since a user's own folder may well be called "models".
        spec = importlib.util.spec_from_file_location(_PACKAGE, _folder() / "__init__.py")
        assert spec
        sys.modules[_PACKAGE] = importlib.util.module_from_spec(spec)
    before, sys.argv = sys.argv, [f"bayespanel replicate {found[0]}", *arguments]
    try:
        importlib.import_module(f"{_PACKAGE}.{found[0]}.replicate").main()
    finally:
        sys.argv = before
