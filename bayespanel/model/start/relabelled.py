"""The engine's start, for a preset that has other labels for its parameters."""

from collections.abc import Mapping
from dataclasses import replace

from bayespanel.inference.protocol import Start
from bayespanel.latents.errors import CellErrors
from bayespanel.model.design.design import Design
from bayespanel.model.start.existence import refuse_or_keep_unseen_levels
from bayespanel.model.start.pooled import pooled_start
from bayespanel.parameters.space import ParameterSpace


def relabelled_start(
    design: Design,
    errors: CellErrors,
    engine: ParameterSpace,
    space: ParameterSpace,
    sources: Mapping[str, str | float],
    method: str,
    fixed: Mapping[str, float],
) -> Start:
    """`sources` has the label in `space`, or the constant, for each of the engine's labels."""
    if unseen := [text for variable in design.variables for text in variable.unseen_levels()]:
        refuse_or_keep_unseen_levels(" ".join(unseen), method)
    held = {}
    labels = {}
    for position, label in enumerate(engine.labels):
        source = sources[label]
        if not isinstance(source, str):
            held[position] = source
            continue
        labels[position] = source
        if source in fixed:
            held[position] = fixed[source]
    start = pooled_start(design, errors, engine, held, with_prior=method != "ML")

    def in_own_words(note: str) -> str:
        for position, label in labels.items():
            note = note.replace(engine.labels[position], label)
        return note

    own = {position: space.position(label) for position, label in labels.items()}
    order = sorted(own, key=own.__getitem__)
    return replace(
        start,
        point=start.point[order],
        basis=start.basis[order],
        infinite=tuple(own[position] for position in start.infinite),
        notes=tuple(map(in_own_words, start.notes)),
        pivot=own.get(start.pivot) if start.pivot is not None else None,
        bends=tuple(own[position] for position in start.bends if position in own),
    )
