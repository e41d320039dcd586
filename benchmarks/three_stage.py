"""The three-stage estimator on three outcomes in three years of wagepan, beside lavaan's WLS."""

import subprocess
import tempfile
import warnings
from pathlib import Path

import bayespanel as bp
from benchmarks.harness import describe_machine, median_seconds, report
from models.arminger1992.specification import mixed_system

_SCRIPT = Path(__file__).parents[1] / "tests" / "three_stage" / "lavaan" / "wagepan.R"


def main() -> None:
    wages = bp.examples.wagepan()
    with tempfile.TemporaryDirectory() as folder:
        wages.to_csv(path := Path(folder) / "wagepan.csv")
        printed = subprocess.check_output(["Rscript", _SCRIPT, path, "time"], text=True)
    seconds, statistic = map(float, printed.split())

    def fit() -> float:
        result = mixed_system(wages).fit_three_stage(regressors="all", information="opg")
        return result.test.statistic * (result.n_units - 1) / result.n_units

    warnings.filterwarnings("ignore", "Full weights")
    if abs(fit() / statistic - 1) > 0.005:
        raise SystemExit("The test statistics differ, so the times cannot be compared.")
    ours = median_seconds(fit)
    report(
        "The model and its three stages",
        f"{ours:.2f} s",
        f"lavaan {seconds:.2f} s",
        seconds / ours,
        1,
    )


if __name__ == "__main__":
    describe_machine()
    main()
