import re
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_each_lower_bound_is_the_version_that_the_tests_run():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    pinned = dict(re.findall(r"(?m)^(\S+)==(\S+)$", (ROOT / "constraints.txt").read_text()))
    wanted = sum(project["optional-dependencies"].values(), project["dependencies"])
    bounds = dict(re.findall(r"([\w-]+)(?:\[\w+\])?>=([\d.]+)", " ".join(wanted)))
    assert len(bounds) >= len(project["dependencies"])
    assert bounds == {name: pinned[name] for name in bounds}
