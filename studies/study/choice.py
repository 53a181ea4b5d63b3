"""Which parameters a study varies when it is given none, and over which ranges."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ...kernels.delays.varied import delay_parameters
from ...models.expressions.algebra import without_delays
from ...models.expressions.calculus import derivative
from ...models.expressions.evaluation import evaluate
from ...models.expressions.tree import names_in
from ...models.parsed import ParsedModel
from ...models.results import regime
from ...storage.metadata import flags_of
from ...sweeps.sweep import sweep
from ..model_kinds import admissible_range, has_equilibria, last_time, rounded, time_scale

CHOSEN, MOST_CONTROLS = 3, 2
WIDEST = 16  # each parameter is tried from its value over this to its value times this
TRIED = {True: 96, False: 20}  # values of each, by whether equilibria tell the regime or trajectories must
CHANGES_SHOWN = 3  # the nearest to the model's own value
MOST_SCANNED = 40
LOG_RATIO = 60  # a range that spans more gets a logarithmic axis
CROWDED, CROWDED_LOG_RATIO = 0.05, 8  # so does one that spans this much, if two low changes lie within this share of it


class ParameterScan(NamedTuple):
    """One parameter, with the others at the model's values."""

    name: str
    values: np.ndarray
    changes: list[tuple[float, str, str]]  # where, from what and to what: the nearest first
    regimes: int
    effect: float  # the largest relative change of a state, between half and twice the value


def long_run_words(dataset: xr.Dataset) -> np.ndarray:
    """The regime of each point. Without equilibria: its behaviour, and who is lost. Empty text if that is not known."""
    if "regime" in dataset:
        codes, states = dataset["regime"].values, dataset["state"].values.tolist()
        words = {code: regime.words(code, states) for code in np.unique(codes).tolist()}
        words |= dict.fromkeys((regime.UNDECIDED, regime.NOT_COMPUTED), "")
        return np.vectorize(words.get, otypes=[object])(codes)
    found = np.full(dataset["status"].shape, "", object)
    if "behaviour" not in dataset:
        return found
    kinds, states = flags_of(dataset["behaviour"].attrs), dataset["state"].values
    codes, multiples, extinct = (dataset[key].values for key in ("behaviour", "forcing_multiple", "extinct"))
    for place in np.ndindex(found.shape):
        if (kind := kinds[int(codes[place])].replace("_", "-")) not in ("undecided", "not-computed"):
            lost = states[extinct[place] == 1]
            words = kind + f" of {multiples[place]} forcing periods" * int(multiples[place] > 1)
            found[place] = (
                "extinct" if len(lost) == len(states) else words + f" without {', '.join(lost)}" * bool(len(lost))
            )
    return found


def _tried(model: ParsedModel, name: str, count: int) -> np.ndarray:
    value, (low, high) = model.parameters[name], admissible_range(model, name)
    if _is_control(model, name) or not value:
        high = min(high, 1.0 if not _is_control(model, name) else high)
        return low + (high - low) * np.linspace(0, 1, count + 1)[1:] ** 2
    ends = np.clip(sorted([value / WIDEST, value * WIDEST]), low, high)
    return np.geomspace(ends[0], ends[1], count)


def _is_control(model: ParsedModel, name: str) -> bool:
    return model.economics is not None and name in model.economics.controls


def _scans(model: ParsedModel, names: list[str]) -> list[ParameterScan]:
    count = TRIED[steady := has_equilibria(model)] // (2 if len(model.states) > 5 else 1)
    tried = {name: _tried(model, name, count) for name in names}
    table = pd.DataFrame({name: np.full(count * len(names), float(model.parameters[name])) for name in names})
    for k, name in enumerate(names):
        table.iloc[k * count : (k + 1) * count, k] = tried[name]
    options: Any = {} if steady else {"analyses": "trajectory", "t_end": time_scale(model)}
    options |= {"behaviour": False} if not steady and math.isfinite(last_time(model)) else {}
    dataset = sweep(model, table, workers=1, progress=False, **options)
    words = long_run_words(dataset).reshape(len(names), count)
    sizes = (dataset["equilibrium"].max("slot") if steady else dataset["average"]).values.reshape(len(names), count, -1)
    scans = []
    for name, row, size in zip(names, words, sizes, strict=True):
        values, own, known = tried[name], model.parameters[name], np.flatnonzero(row != "")
        steps = [(i, j) for i, j in zip(known, known[1:], strict=False) if row[i] != row[j]]
        changes = [(float(values[i] + values[j]) / 2, str(row[i]), str(row[j])) for i, j in steps]
        changes.sort(key=lambda change: _distance(change[0], own))
        near = np.nan_to_num(size[[_distance(value, own) <= math.log(2) or not own for value in values]])
        spread = np.ptp(near, axis=0) / abs(near).max(axis=0).clip(1e-300) if len(near) else np.zeros(1)
        scans.append(ParameterScan(name, values, changes, len(set(row[known])), float(spread.max())))
    return scans


def _distance(value: float, own: float) -> float:
    return abs(math.log(value / own)) if value * own > 0 else 1 + abs(value - own)


def _acts_like(model: ParsedModel, name: str, other: str) -> bool:
    """Whether the two change the rates in the same direction, as q and E do in q*E*x, or d and E in (d + E)*x."""
    random = np.random.default_rng(0)
    values = {**model.parameters, "t": random.uniform(0, 1, 8)}
    values |= {x: (abs(start) or 1) * random.uniform(0.3, 3, 8) for x, start in model.initial.items()}
    trees = without_delays([*model.rates, *(tree for pulse in model.pulses for tree in pulse.changes.values())])
    a, b = (
        np.nan_to_num([np.broadcast_to(slope, 8) for slope in evaluate(derivative(trees, p), values, np)]).ravel()
        for p in (name, other)
    )
    return bool(abs(a @ b) > (1 - 1e-10) * np.linalg.norm(a) * np.linalg.norm(b))


def _range(model: ParsedModel, scan: ParameterScan) -> dict[str, Any]:
    own, limits = model.parameters[scan.name], admissible_range(model, scan.name)
    marks = [own, *(place for place, _, _ in scan.changes[:CHANGES_SHOWN])]
    if _is_control(model, scan.name):
        top = max(own, *(place for place, _, _ in scan.changes)) if scan.changes else limits[1]
        low, high = limits[0], top + 0.25 * (top - limits[0])
    elif not own and not scan.changes:
        low, high = 0.0, scan.values.max()
    else:
        low, high = min(marks), max(marks)
        low, high = min(low / 2, low * 1.4), max(high * (1.4 if scan.changes else 2), high / 2)
    low, high = rounded(low, 1, math.floor), rounded(high, 2, math.ceil)
    low, high = max(low, rounded(limits[0], 3, math.ceil)), min(high, rounded(limits[1], 3, math.floor))
    changes = np.sort(marks[1:])
    crowded = ((np.diff(changes) < CROWDED * (high - low)) & (changes[1:] < high / 4)).any()
    return {"low": low, "high": high, "log": bool(0 < (CROWDED_LOG_RATIO if crowded else LOG_RATIO) * low < high)}


def _reason(model: ParsedModel, scan: ParameterScan) -> str:
    first = admissible_range(model, scan.name)[0] if _is_control(model, scan.name) else scan.values.min()
    span = f"{rounded(first):g} and {rounded(scan.values.max()):g}"
    reason = "It is a control of the harvest. " * _is_control(model, scan.name)
    if not scan.changes:
        effect = "" if reason else f", but it moves a state by {100 * scan.effect:.0f}% of its largest value"
        return f"{reason}No change of regime was found between {span}{effect}."
    place, before, after = scan.changes[0]
    count = f"It gives {scan.regimes} regimes between {span}"
    return f"{reason}{count}. The nearest change, from '{before}' to '{after}', is at about {rounded(place):g}."


def choose_parameters(model: ParsedModel) -> dict[str, dict[str, Any]]:
    """The controls, then those that give most regimes and change the regime soonest. Each with its range and why."""
    used = names_in([*model.rates, *(tree for pulse in model.pulses for tree in pulse.trees)])
    delays = set(delay_parameters(model)) if model.lags and has_equilibria(model) else set()  # they have a section
    names = [p for p in model.parameters if p in used - delays] or [p for p in model.parameters if p in used]
    names = sorted(names, key=lambda name: not _is_control(model, name))[:MOST_SCANNED]
    names = [name for name in names if np.ptp(_tried(model, name, 2))]

    def rank(scan: ParameterScan) -> tuple[Any, ...]:
        if not scan.changes:
            return True, -scan.effect
        near = [_distance(place, model.parameters[scan.name]) for place, _, _ in scan.changes[:CHANGES_SHOWN]]
        return False, -sum(1 / (0.5 + distance) for distance in near)

    scans = sorted(_scans(model, names), key=rank) if names else []
    chosen = [scan for scan in scans if _is_control(model, scan.name)][:MOST_CONTROLS]
    for scan in (scan for scan in scans if not _is_control(model, scan.name) and (scan.changes or scan.effect)):
        if len(chosen) < CHOSEN and not any(_acts_like(model, scan.name, other.name) for other in chosen):
            chosen.append(scan)
    chosen.sort(
        key=lambda scan: (
            not scan.changes,
            not _is_control(model, scan.name),
            names.index(scan.name) * _is_control(model, scan.name),
        )
    )
    return {scan.name: _range(model, scan) | {"reason": _reason(model, scan)} for scan in chosen}
