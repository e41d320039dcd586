import ast
import re
import subprocess
import sys
from pathlib import Path

import bayespanel as bp

PACKAGE = Path(bp.__file__).parent
BASE = ["_types", "_version", "exceptions", "console", "process_settings", "compile_folder"]
# The order is the table's in the manual.
TABLE = (PACKAGE.parent / "docs" / "architecture.md").read_text(encoding="utf-8")
LAYERS = [*BASE, *re.findall(r"(?m)^\| `(\w+)/`", TABLE)]
TOP = {"examples": "data", "papers": "data", "demo": "cli", "__main__": "cli"}


def depth(name):
    return LAYERS.index(TOP.get(name, name))


def test_imports_point_one_way():
    upward = []
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            names = [each.name for each in node.names] if isinstance(node, ast.Import) else []
            names += [node.module or ""] if isinstance(node, ast.ImportFrom) else []
            for package, _, rest in (name.partition(".") for name in names):
                # The package's own names reach every layer.
                if package == "bayespanel" and depth(rest.split(".")[0] or "cli") > depth(own):
                    upward.append(f"{path.relative_to(PACKAGE)}: {rest}")
    assert upward == []


def test_a_maximum_needs_none_of_the_slow_imports():
    script = (
        "import sys, bayespanel as bp\n"
        "panel = bp.Panel(bp.examples.wagepan(), 'nr', 'year')\n"
        "bp.ThresholdModel('union ~ educ', panel).fit_map()\n"
        "print(*{'pymc', 'arviz', 'scipy.stats', 'matplotlib', 'dask'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == []
