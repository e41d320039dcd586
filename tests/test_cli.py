import subprocess
import sys

import bayespanel as bp
from bayespanel.cli import main


def test_the_demo_prints_its_tables_and_writes_its_plots(tmp_path, capsys):
    assert main(["demo", "--out", str(tmp_path), "--draws", "400"]) == 0
    printed = capsys.readouterr().out
    for text in "Vella and Verbeek", "beta[lag(union)]", "The chains agree", "Lag alone, 200":
        assert text in printed
    assert sorted(path.stem for path in tmp_path.glob("*.png")) == [
        "comparison",
        "correlation_by_lag",
        "transition_matrix",
    ]


def test_a_users_error_is_one_line(tmp_path, capsys):
    (tmp_path / "file").touch()
    assert main(["demo", "--out", str(tmp_path / "file")]) == 1
    assert capsys.readouterr().err.count("\n") == 1


def test_help_imports_nothing_heavy():
    code = "import sys, bayespanel.cli; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_every_public_name_exists():
    assert all(getattr(bp, name) is not None for name in bp.__all__)
