"""The samplers' options that `sample` cannot pass on."""

from collections.abc import Mapping
from typing import Any

from bayespanel.exceptions import BayespanelError, listing

# The name of the sampled graph's first free variable, which stands for all the parameters.
WHITENED = "whitened"

_BY_HAND = "For that, sample model.to_pymc() yourself, and pass the trace to model.adopt."
# Those that `sample` sets itself, or whose results it could not return.
_REFUSED = {
    "nutpie": {
        "seed": "Use random_seed=.",
        **dict.fromkeys(["progress_bar", "quiet"], "Use progressbar=."),
        "nuts": "Pass its settings directly, such as target_accept= or maxdepth=.",
        **dict.fromkeys(["init", "step"], 'It is an option of nuts_sampler="pymc".'),
        **dict.fromkeys(["blocking", "return_raw_trace", "zarr_store", "initvals"], _BY_HAND),
    },
    "pymc": {
        "quiet": "Use progressbar=.",
        "var_names": "Use keep_latent=.",
        "compute_convergence_checks": "The diagnostics are always computed.",
        **dict.fromkeys(["model", "return_inferencedata", "trace"], _BY_HAND),
    },
}


def refuse_options(sampler: str, options: Mapping[str, Any]) -> None:
    for name in (name for name in options if name in _REFUSED[sampler]):
        raise BayespanelError(
            f"sample() cannot pass {name}= on to {sampler}. {_REFUSED[sampler][name]}"
        )
    if others := set(options.get("idata_kwargs") or ()) - {"log_likelihood"}:
        raise BayespanelError(
            f"Of idata_kwargs, sample() takes only log_likelihood, not {listing(sorted(others))}. "
            "The result's to_arviz() has the other groups."
        )
    starts = options.get("initvals") or []
    for start in [starts] if isinstance(starts, Mapping) else starts:
        if others := set(start or ()) - {WHITENED}:
            raise BayespanelError(
                f"sample() starts near the posterior's mode, and takes no initvals for "
                f"{listing(sorted(map(str, others)))}. {_BY_HAND}"
            )
