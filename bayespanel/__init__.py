"""Panel models for binary, ordered, censored and selectively missing outcomes, by NUTS and ML.

The names in `__all__`, here and in `bayespanel.ops` and `bayespanel.distributions`, are the public
interface.
"""

import importlib
from typing import TYPE_CHECKING, Any

from bayespanel._version import __version__
from bayespanel.compile_folder import provide_compile_folder as _provide_compile_folder

if TYPE_CHECKING:
    from bayespanel import distributions as distributions
    from bayespanel import examples as examples
    from bayespanel import ops as ops
    from bayespanel.analysis.comparison import compare as compare
    from bayespanel.analysis.dynamics import dynamics as dynamics
    from bayespanel.analysis.effects import effects as effects
    from bayespanel.analysis.effects import margins as margins
    from bayespanel.analysis.journal import table as table
    from bayespanel.analysis.patterns import response_patterns as response_patterns
    from bayespanel.analysis.prediction import forecast as forecast
    from bayespanel.analysis.prediction import predict as predict
    from bayespanel.analysis.predictive import ppc as ppc
    from bayespanel.analysis.ranking import rank as rank
    from bayespanel.analysis.report import report as report
    from bayespanel.analysis.selectivity import selectivity_tests as selectivity_tests
    from bayespanel.analysis.sensitivity import prior_sensitivity as prior_sensitivity
    from bayespanel.analysis.states import states as states
    from bayespanel.analysis.transitions import transitions as transitions
    from bayespanel.analysis.unseen import unseen_outcomes as unseen_outcomes
    from bayespanel.components.families import Interval as Interval
    from bayespanel.components.families import Tobit as Tobit
    from bayespanel.components.initial import BhargavaSargan as BhargavaSargan
    from bayespanel.components.initial import Heckman as Heckman
    from bayespanel.components.initial import Wooldridge as Wooldridge
    from bayespanel.components.prior import Prior as Prior
    from bayespanel.components.shocks import Covariance as Covariance
    from bayespanel.data.panel import Panel as Panel
    from bayespanel.data.reading.files import read_panel as read_panel
    from bayespanel.exceptions import BayespanelError as BayespanelError
    from bayespanel.exceptions import BayespanelWarning as BayespanelWarning
    from bayespanel.exceptions import ConvergenceWarning as ConvergenceWarning
    from bayespanel.exceptions import IntegrationWarning as IntegrationWarning
    from bayespanel.models.autoregression.model import CensoredVAR as CensoredVAR
    from bayespanel.models.custom import CustomModel as CustomModel
    from bayespanel.models.gee.model import gee as gee
    from bayespanel.models.linear import LinearModel as LinearModel
    from bayespanel.models.loading import load as load
    from bayespanel.models.selection.model import SelectionModel as SelectionModel
    from bayespanel.models.threshold.model import ThresholdModel as ThresholdModel
    from bayespanel.models.threshold.system import SystemModel as SystemModel
    from bayespanel.ops.rules import GHK as GHK
    from bayespanel.ops.rules import GaussHermite as GaussHermite
    from bayespanel.ops.rules import Quadrature as Quadrature
    from bayespanel.ops.state_rules import JointSimulation as JointSimulation
    from bayespanel.ops.state_rules import ParticleFilter as ParticleFilter
    from bayespanel.ops.state_rules import SequentialImportance as SequentialImportance
    from bayespanel.ops.state_rules import SparseGrid as SparseGrid
    from bayespanel.studies.bootstrap import bootstrap as bootstrap
    from bayespanel.studies.calibration import calibrate as calibrate
    from bayespanel.studies.study import study as study

# Names are imported on first use, so that the command line starts at once.
_HOMES = {
    "BayespanelError": "exceptions",
    "BayespanelWarning": "exceptions",
    "BhargavaSargan": "components.initial",
    "CensoredVAR": "models.autoregression.model",
    "ConvergenceWarning": "exceptions",
    "Covariance": "components.shocks",
    "CustomModel": "models.custom",
    "GHK": "ops.rules",
    "GaussHermite": "ops.rules",
    "Heckman": "components.initial",
    "IntegrationWarning": "exceptions",
    "Interval": "components.families",
    "JointSimulation": "ops.state_rules",
    "LinearModel": "models.linear",
    "Panel": "data.panel",
    "ParticleFilter": "ops.state_rules",
    "Prior": "components.prior",
    "Quadrature": "ops.rules",
    "SelectionModel": "models.selection.model",
    "SequentialImportance": "ops.state_rules",
    "SparseGrid": "ops.state_rules",
    "SystemModel": "models.threshold.system",
    "ThresholdModel": "models.threshold.model",
    "Tobit": "components.families",
    "Wooldridge": "components.initial",
    "bootstrap": "studies.bootstrap",
    "calibrate": "studies.calibration",
    "compare": "analysis.comparison",
    "dynamics": "analysis.dynamics",
    "effects": "analysis.effects",
    "forecast": "analysis.prediction",
    "gee": "models.gee.model",
    "load": "models.loading",
    "margins": "analysis.effects",
    "ppc": "analysis.predictive",
    "predict": "analysis.prediction",
    "prior_sensitivity": "analysis.sensitivity",
    "rank": "analysis.ranking",
    "read_panel": "data.reading.files",
    "report": "analysis.report",
    "response_patterns": "analysis.patterns",
    "selectivity_tests": "analysis.selectivity",
    "states": "analysis.states",
    "study": "studies.study",
    "table": "analysis.journal",
    "transitions": "analysis.transitions",
    "unseen_outcomes": "analysis.unseen",
}
_MODULES = ("distributions", "examples", "ops")

__all__ = ["__version__", *_HOMES, *_MODULES]

_provide_compile_folder()


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
