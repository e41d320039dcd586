"""What a result needs of its model to print, tabulate and compare, when no data were saved."""

from typing import TYPE_CHECKING, Any, NoReturn

import pandas as pd

from bayespanel.exceptions import BayespanelError
from bayespanel.inference.results.explained import Explained
from bayespanel.parameters.prior import Prior
from bayespanel.parameters.priors import Priors
from bayespanel.parameters.space import Block, ParameterSpace

if TYPE_CHECKING:
    from bayespanel.inference.results.result import Result


def describe_model(result: "Result", has_likelihood: bool) -> dict[str, Any]:
    """Plain values, none of which is a cell, a label of a unit or a row."""
    model = result.model
    if isinstance(model, ModelWithoutData):
        return model.facts
    family = getattr(model, "family", None)
    facts = {
        "description": model.heading(),
        "family": family if isinstance(family, str) else None,
        "outcomes": list(getattr(model, "outcomes", [])),
        "n_units": result.n_units,
        "n_obs": result.n_obs,
    }
    if not has_likelihood:
        return facts
    return facts | {
        "left_out": model.describe_rows(),
        "blocks": [_as_plain(block, model.priors) for block in model.space.blocks],
        "derived": result.derived.to_dict("index"),
        "digest": Explained(model).digest,
    }


def _as_plain(block: Block, priors: Priors) -> dict[str, Any]:
    return {
        "name": block.name,
        "entries": block.entries,
        "support": block.support,
        "priors": [priors[label].arguments for label in block.labels],
    }


def _as_block(facts: dict[str, Any]) -> Block:
    entries = None if facts["entries"] is None else tuple(facts["entries"])
    priors = tuple(Prior(**arguments) for arguments in facts["priors"])
    labels = Block(facts["name"], priors, entries).labels
    # The priors are only printed, so the means that they are centred on are not needed.
    centring: dict[str, dict[str, float]] = {label: {} for label in labels}
    return Block(facts["name"], priors, entries, tuple(facts["support"]), centring=centring)


class ModelWithoutData:
    """Stands for the model of a result that was saved with `data=False`."""

    def __init__(self, facts: dict[str, Any]) -> None:
        self.facts = facts
        self.family = facts["family"]
        self.outcomes = facts["outcomes"]
        self.n_units = facts["n_units"]
        self.n_obs = facts["n_obs"]
        if "blocks" in facts:
            self.space = ParameterSpace(map(_as_block, facts["blocks"]))
            self.labels = list(self.space.labels)
            self.priors = Priors(self.space, None)

    @property
    def derived(self) -> pd.DataFrame:
        columns = ["estimate", "std_error"]
        return pd.DataFrame.from_dict(self.facts["derived"], orient="index", columns=columns)

    def heading(self) -> list[str]:
        return list(self.facts["description"])

    def describe_rows(self) -> list[str]:
        return list(self.facts["left_out"])

    def __repr__(self) -> str:
        return "\n".join([*self.heading(), "Saved without its data"])

    def __getattr__(self, name: str) -> NoReturn:
        # Python and notebooks probe for these.
        if name.startswith(("__", "_repr_", "_ipython_")) or name == "facts":
            raise AttributeError(name)
        raise needs_data()


def needs_data() -> BayespanelError:
    return BayespanelError(
        "This needs the data, and the result was saved with data=False. It can be printed, "
        "tabulated and compared. For anything else, load one that was saved with its data."
    )


def lacks_data(result: Any) -> bool:
    return isinstance(getattr(result, "model", None), ModelWithoutData)
