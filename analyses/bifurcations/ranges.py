"""The range of a parameter, or of a start that a conserved total holds."""

from dataclasses import replace
from typing import Any

from ...errors import InputError
from ...kernels.bifurcations.level_set import LevelSet
from ...models.expressions.tree import name
from ..ranges import Range, checked_range


def parameter_range(level_set: LevelSet, key: str, spec: Any, place: str) -> tuple[str, Range]:
    """Its name among the parameters of the model on its level set, and the range with the ends in the order given."""
    label, model = level_set.full.settable(key), level_set.model
    if not level_set.depends_on(parameter := level_set.starts.get(label, label)) or parameter in model.states:
        return checked_range(replace(level_set.full, rates=model.rates), key, spec, place)  # which refuses it
    parameter, ends = checked_range(replace(model, rates=(name(parameter),)), parameter, spec, place)
    low, high = level_set.full.bounds.get(label, (min(ends[:2]), max(ends[:2])))
    if not low <= min(ends[:2]) <= max(ends[:2]) <= high:
        raise InputError(f"{place}: the start of {label} must lie in [{low:g}, {high:g}]. Narrow the range.")
    return parameter, ends
