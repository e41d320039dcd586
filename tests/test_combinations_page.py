import runpy
from pathlib import Path

import pytest


@pytest.mark.study
def test_the_table_of_what_combines_follows_the_planner():
    script = runpy.run_path(str(Path(__file__).parents[1] / "scripts" / "combinations.py"))
    stored = script["PAGE"].read_text(encoding="utf-8")
    assert stored == script["text"](), "run scripts/combinations.py"
