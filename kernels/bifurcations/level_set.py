"""A model on the level set of its start: without its counters and clocks, and less a state for each conserved total."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
from jaxtyping import Float

from ...models.expressions.algebra import sub, substitute
from ...models.expressions.tree import Node, name, names_in, number
from ...models.parsed import ParsedModel
from ...models.structure.reduction import structure_of
from ..numerics.rounding import with_sizes

CANCELLED = 1e-8  # of its total: an eliminated state under this is absent


class LevelSet:
    """`model` has the states that are left. Its parameters are those of `full`, and then the starts in a total."""

    def __init__(self, full: ParsedModel) -> None:
        self.full, self.structure = full, structure_of(full)
        self.model, extra = self.structure.reduced, self.structure.extra
        self.kept = [full.states.index(state) for state in self.model.states]
        self.starts: dict[str, str] = {}  # the parameter that stands for each
        for state in (state for state in full.states if state in names_in(extra.values())):
            self.starts[state] = f"initial_{state}"
            while self.starts[state] in (*full.parameters, *full.states):
                self.starts[state] += "_"
        renamed = substitute(extra.values(), {name(state): name(label) for state, label in self.starts.items()})
        totals = dict(zip(map(name, extra), renamed, strict=True))
        self._states = substitute(self.structure.states.values(), totals)
        if self.structure.is_reduced:
            self.model = replace(
                self.model,
                parameters={**full.parameters, **{label: full.initial[state] for state, label in self.starts.items()}},
                rates=tuple(substitute(self.model.rates, totals)),
                pulses=tuple(
                    pulse.rewritten(lambda tree: substitute([tree], totals)[0]) for pulse in self.model.pulses
                ),
                outputs={},
                economics=None,
                history={},
            )
        self.edges: list[Node] = []  # positive while every eliminated state is within its bounds
        for state, tree in zip(full.states, self._states, strict=True):
            if state in self.structure.eliminated:
                low, high = full.bounds[state]
                self.edges += [sub(tree, number(low))] * bool(np.isfinite(low))
                self.edges += [sub(number(high), tree)] * bool(np.isfinite(high))

    def joined(self, parameters: np.ndarray, initial: np.ndarray) -> Float[np.ndarray, "point parameter"]:
        """The parameters of `model`, from the parameters and the starts of `full`."""
        return np.c_[parameters, initial[:, [self.full.states.index(state) for state in self.starts]]]

    def split(self, parameters: Float[np.ndarray, "point parameter"]) -> tuple[np.ndarray, np.ndarray]:
        """The reverse of `joined`."""
        count = len(self.full.parameters)
        initial = np.tile([float(self.full.initial[state]) for state in self.full.states], (len(parameters), 1))
        initial[:, [self.full.states.index(state) for state in self.starts]] = parameters[:, count:]
        return parameters[:, :count], initial

    def all_states(self, x: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """The states of `full` along the last axis, from those of `model`. A counter or a clock is NaN."""
        if not self.structure.is_reduced:
            return x
        values = dict(zip(self.model.states, np.moveaxis(x, -1, 0), strict=True)) | {"t": np.nan}
        values |= zip(self.model.parameters, np.moveaxis(parameters, -1, 0), strict=True)
        states = np.empty((*x.shape[:-1], len(self._states)))
        for i, (value, size) in enumerate(with_sizes(self._states, values)):
            states[..., i] = np.where(abs(value) < CANCELLED * size, 0, value)
        return states

    def depends_on(self, label: str) -> bool:
        return label in names_in(
            [*self.model.rates, *(tree for pulse in self.model.pulses for tree in pulse.trees), *self.edges]
        )


@lru_cache(maxsize=8)
def level_set_of(model: ParsedModel) -> LevelSet:
    return LevelSet(model)
