"""The result whose sensitivity is asked for: which analyses give it, and its value at many parameter sets."""

import warnings
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...errors import InputError
from ...models.expressions.parser import parse
from ...models.expressions.tree import Node, names_in
from ...models.parsed import ParsedModel
from ...models.spelling import listed, suggest
from ...models.values import located
from ...storage.contents import contents_of
from ...storage.metadata import flags_of
from ...storage.queries.conditions import Expression
from ...storage.queries.following import Description
from ...storage.queries.vocabulary import Chunk, Vocabulary
from ...sweeps.sweep import sweep
from ..model_kinds import has_equilibria, time_scale

OVER_THE_RUN = ("final", "minimum", "maximum", "average", "t_stop")
LONG_RUN = ("period", "long_run_minimum", "long_run_maximum", "long_run_average", "floquet", "lyapunov")
_ALL = slice(None)
_ANALYSIS_OF = {
    **dict.fromkeys(("equilibrium", "max_real", "stable", "kind", "regime", "n_stable", "n_equilibria"), "stability"),
    **dict.fromkeys((*OVER_THE_RUN, *LONG_RUN, "behaviour", "extinct", "forcing_multiple"), "trajectory"),
    **dict.fromkeys(("critical_delay", "critical_frequency"), "delay"),
    **{
        f"{prefix}_{column}": "msy" if prefix == "mey" else prefix
        for prefix in ("bionomic", "msy", "mey", "steady")
        for column in ("control", "state", "rent", "catch")
    },
    "steady_shadow_price": "steady",
    "path_value": "path",
}


@dataclass(frozen=True)
class Evaluation:
    """The result at each point, or NaN."""

    values: np.ndarray
    reasons: np.ndarray  # why it is missing, or empty text
    ambiguous: np.ndarray  # whether several equilibria match
    follow: str | None
    dataset: xr.Dataset
    slots: np.ndarray
    vocabulary: Vocabulary

    @property
    def missing(self) -> dict[str, int]:
        return dict(Counter(self.reasons[self.reasons != ""]).most_common())

    def first(self, name: str) -> float:
        """Any name of a query, at the first point and its chosen equilibrium."""
        values = np.asarray(Chunk(self.vocabulary, 0).value(name), float)
        row = values[0] if values.ndim > 1 else values.ravel()
        return float(row[self.slots[0] if len(row) > 1 else 0])


class Quantity:
    """A name or an expression, as queries have them."""

    def __init__(self, model: ParsedModel, text: str, follow: str | None, settings: Mapping[str, Any]) -> None:
        self.model, self.text, self.follow, self.settings = model, text, follow, dict(settings)
        with located(f"--of {text}"):
            self.root: Node = parse(text, query=True)
            self.groups = {name: self._group(name) for name in sorted(names_in([self.root]))}
        groups = set(self.groups.values()) - {"parameter"}
        self.analyses = sorted({_ANALYSIS_OF[group] for group in groups})
        if not self.analyses:
            raise InputError(f"--of {text} names no result. Give one such as {model.states[0]} or period.")
        self.per_equilibrium = bool(groups & {"equilibrium", "max_real", "stable", "kind"}) or "delay" in self.analyses
        if follow is not None and not self.per_equilibrium:
            raise InputError(f"--follow chooses an equilibrium, and {text} does not depend on one. Leave it out.")
        if follow is not None:
            Description.read(follow, model.states, ("stable", "equilibrium"))
        users = {"t_end": ("trajectory", "path"), "t_max": ("trajectory",), "persist": ("msy", "steady")}
        for key in (key for key in self.settings if not set(users[key]) & set(self.analyses)):
            state = model.states[0]
            hint = "" if key == "persist" else f", or ask for a result of the trajectory, such as final.{state}"
            raise InputError(f"--{key.replace('_', '-')} has no effect on {text}. Leave it out{hint}.")
        if "t_end" not in self.settings and groups & {*OVER_THE_RUN, "path_value"}:
            raise InputError(f"{text} depends on how long the run is. Give --t-end.")
        if "trajectory" in self.analyses:
            self.settings.setdefault("t_end", time_scale(model))
            self.settings["behaviour"] = any(_ANALYSIS_OF[g] == "trajectory" and g not in OVER_THE_RUN for g in groups)

    def _group(self, name: str) -> str:
        """The stored variable that a name belongs to, or "parameter"."""
        model, (group, dot, _) = self.model, name.partition(".")
        if name in model.states or name in model.outputs:
            if not has_equilibria(model):
                raise InputError(
                    f"{name} alone means its value at an equilibrium, and {model.name} has none. "
                    f"Ask for long_run_average.{name}, or for final.{name} with --t-end."
                )
            return "equilibrium"
        if name in model.parameters or (not dot and name.removeprefix("initial_") in model.states):
            return "parameter"
        if group.removesuffix("_output") not in _ANALYSIS_OF:
            known = [*model.states, *model.outputs, *_ANALYSIS_OF]
            hint = suggest(group, known) or f" The results are {listed(known, 60)}."
            raise InputError(f"there is no result '{group}'.{hint}")
        return group.removesuffix("_output")

    def parameters(self) -> list[str]:
        """Those on which it can depend."""
        model, economics = self.model, self.model.economics
        parts = {name.rpartition(".")[2] for name in self.groups}
        trees = [
            self.root,
            *(tree for tree in model.trees if tree in model.rates or tree not in model.outputs.values()),
        ]
        trees += [*model.history.values(), *(tree for name, tree in model.outputs.items() if name in parts)]
        used = names_in(trees)
        if economics and set(self.analyses) & {"bionomic", "msy", "steady", "path"}:
            used |= names_in([economics.rent, economics.discount, *filter(None, [economics.catch])])
            if set(self.analyses) <= {"bionomic", "msy", "steady", "path"}:  # which choose the controls themselves
                used -= set(economics.controls)
        return [name for name in model.parameters if name in used]

    def evaluate(self, points: Mapping[str, np.ndarray], judged: slice = _ALL, **settings: Any) -> Evaluation:
        """`judged` are the points by which an equilibrium is chosen, if the caller has named none."""
        table = pd.DataFrame(
            {name if name in self.model.parameters else f"initial_{name}": v for name, v in points.items()}
        )
        analyses = {*self.analyses, *["stability"] * self.per_equilibrium}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the store has a")
            dataset = sweep(self.model, table, analyses=sorted(analyses), **(self.settings | settings))
        vocabulary = Vocabulary(contents_of(dataset))
        with located(f"--of {self.text}"):
            expression = Expression(self.text, vocabulary)
        chunks = [Chunk(vocabulary, number) for number in vocabulary.contents.numbers]
        width = dataset.sizes["slot"] if expression.per_slot else 1
        with np.errstate(all="ignore"):
            values = np.concatenate([np.broadcast_to(expression.value(c), (*c.shape, width)) for c in chunks])

        status = dataset["status"].values
        words = {code: text.replace("_", " ") for code, text in flags_of(dataset["status"].attrs).items()}
        reasons = np.array(["" if words[code] == "ok" else f"the status is '{words[code]}'" for code in status], object)
        slots, ambiguous, follow = np.zeros(len(table), int), np.zeros(len(table), bool), None
        if expression.per_slot:
            follow = self.follow or usual_equilibrium(self.model, dataset.isel(point=judged))
            fits = matching(self.model, dataset, follow)
            slots = np.where(fits, np.nansum(dataset["equilibrium"].values, axis=2), -np.inf).argmax(axis=1)
            ambiguous = fits.sum(axis=1) > 1
            reasons[(reasons == "") & ~fits.any(axis=1)] = f"no equilibrium is '{follow}'"
        values = values[np.arange(len(table)), slots]
        if "behaviour" in dataset:
            kinds = flags_of(dataset["behaviour"].attrs)
            for k in np.flatnonzero((reasons == "") & ~np.isfinite(values)):
                reasons[k] = f"the behaviour is '{kinds[dataset['behaviour'].values[k]].replace('_', '-')}'"
        reasons[(reasons == "") & ~np.isfinite(values)] = "it has no finite value"
        return Evaluation(
            np.where(reasons == "", values, np.nan), reasons, ambiguous, follow, dataset, slots, vocabulary
        )


def matching(model: ParsedModel, dataset: xr.Dataset, follow: str) -> np.ndarray:
    """As [point, slot]. A counter has no value at an equilibrium, and is neither present nor absent."""
    states = dataset["equilibrium"].values
    description = Description.read(follow, model.states, dataset.data_vars)
    fits = np.isfinite(states).any(axis=2)
    if description.verdict is not None:
        fits &= dataset["stable"].values == description.verdict
    if description.present is not None:
        fits &= (((states != 0) == np.array(description.present)) | np.isnan(states)).all(axis=2)
    return np.asarray(fits)


def usual_equilibrium(model: ParsedModel, dataset: xr.Dataset) -> str:
    """The stable equilibrium that has the most states present, or the fullest one if none is stable."""
    states, stable = dataset["equilibrium"].values, dataset["stable"].values == 1
    among = stable if stable.any() else np.isfinite(states).any(axis=2)
    if model.domain == "real" or not among.any():
        return "stable" if stable.any() else "unstable"
    faces = Counter(map(tuple, (abs(states[among]) > 0).tolist()))
    face = max(faces, key=lambda face: (sum(face), faces[face]))
    words = "+".join(state for state, present in zip(model.states, face, strict=True) if present) or "extinct"
    return f"stable {words}" if stable.any() else words
