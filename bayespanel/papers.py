"""The five papers: their graphs, their specifications and their replications.

    from bayespanel.papers.plum2014 import graph

Their folders are inside the package in a wheel, and in `models/` beside it in a checkout.
"""

from pathlib import Path

_PACKAGE = Path(__file__).parent
FOLDER = _PACKAGE / "_papers" if (_PACKAGE / "_papers").is_dir() else _PACKAGE.parent / "models"

# This makes the module a package, whose modules are those of the folder.
__path__ = [str(FOLDER)]
