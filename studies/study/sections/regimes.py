"""A time series and a phase portrait for each regime, and the basins of those that have several attractors."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.ndimage import distance_transform_edt

from ....plots.long_run import with_basins
from ....storage.metadata import flags_of
from ....storage.reading import open_store
from ....storage.summary import percent
from ...model_kinds import has_equilibria, is_delayed, rounded
from ...plotting import plot
from ..choice import long_run_words
from ..content import Setting, StudyFigure, StudySection, does_not_apply, joined, named, span_text, values_text
from ..runner import NoResultError
from .diagrams import diagram_of, line_job, regime_text
from .equilibria import present_in
from .maps import map_job, plane
from .series import add_series, moving_states, outcome, series_job

MOST_REGIMES, MOST_BASINS = 6, 2
NARROW = 0.03  # of a parameter's range: a regime is shown along another parameter, if it is wider there
LEAST_SHARE = 0.005  # of a map: a smaller region is its edge, such as an axis


class Example(NamedTuple):
    """A parameter set that stands for its regime."""

    values: dict[str, float]  # those that differ from the model's
    regime: str
    cycles: int  # the stable ones that are known

    @property
    def attractors(self) -> int:
        return self.cycles + (self.regime != "none stable") * (self.regime.count("|") + 1)


def _shortest_within(low: float, high: float) -> float:
    """A number of few digits in the middle half of a range."""
    middle = (low + high) / 2
    return next((v for d in range(1, 12) if abs((v := rounded(middle, d)) - middle) <= (high - low) / 4), middle)


def _stable_cycles(result: Mapping[str, Any], name: str, value: float) -> int:
    count = 0
    for branch in result["cycle_branches"]:
        side, stable = np.array(branch["parameters"][name]) > value, np.array([s is True for s in branch["stable"]])
        count += int(((side[1:] != side[:-1]) & stable[:-1]).sum())
    return count


def _along_diagram(result: Mapping[str, Any], name: str) -> Iterator[tuple[float, float, str, int]]:
    """The stretches between bifurcations, each with its regime and its number of stable cycles."""
    changes = sorted((p["parameters"][name], p["regimes"]) for p in result["points"] if p["changes_regime"])
    (low, high), shared = result["ranges"][name], result.get("coexistence", [])
    places = [p["parameters"][name] for p in result["cycle_points"]] + [end for ends in shared for end in ends]
    cuts = sorted({low, high, *places, *(place for place, _ in changes)})
    for first, last in zip(cuts, cuts[1:], strict=False):
        middle = (first + last) / 2
        regimes = [sides[1] for place, sides in changes if place < middle] or [sides[0] for _, sides in changes[:1]]
        if last - first > 1e-4 * abs(middle):
            cycles = max(_stable_cycles(result, name, middle), int(any(a < middle < b for a, b in shared)))
            yield first, last, regimes[-1] if regimes else "", cycles


def _along_line(dataset: xr.Dataset) -> Iterator[tuple[float, float, str, int]]:
    values, words = dataset[str(dataset["status"].dims[0])].values, long_run_words(dataset)
    for regime, run in groupby(range(len(words)), words.__getitem__):
        if regime and len(places := list(run)) > 1:
            yield values[places[0]], values[places[-1]], regime, 0


def _on_map(setting: Setting) -> Iterator[Example]:
    dataset = open_store(setting.store(map_job(setting)[0].result().value)).load()
    words, axes = long_run_words(dataset), [dataset[dim].values for dim in dataset["status"].dims]
    for regime, count in Counter(words.ravel().tolist()).most_common():
        depth = np.asarray(distance_transform_edt(np.pad(words == regime, 1)))[1:-1, 1:-1]
        if regime and count > LEAST_SHARE * words.size and depth.max() > 1:
            place, reach = np.unravel_index(depth.argmax(), depth.shape), max(int(depth.max() / 2), 1)
            ends = [(axis[k - reach], axis[k + reach]) for axis, k in zip(axes, place, strict=True)]
            yield Example(dict(zip(plane(setting), (_shortest_within(*pair) for pair in ends), strict=True)), regime, 0)


def examples(setting: Setting) -> list[Example]:
    """The model's own values, then each other regime along the first parameter that has it, then the map's."""
    model, steady, unheard = setting.model, has_equilibria(setting.model), StudySection("", "")
    own = Example({}, setting.analysis().result().value["regime"] if steady else "", 0)
    found: list[tuple[tuple[int, float], Example]] = []
    ranges: Mapping[str, Any] = {}
    with suppress(NoResultError):  # other sections say so
        ranges = setting.ranges()
    for name, span in ranges.items():
        with suppress(NoResultError):
            if steady:
                stretches = list(_along_diagram(diagram_of(setting, unheard, name, span)[0], name))
            else:
                stretches = list(
                    _along_line(open_store(setting.store(unheard.take(line_job(setting, name, span)[0]))).load())
                )
            for first, last, regime, cycles in stretches:
                if first <= model.parameters[name] <= last:
                    own = Example({}, own.regime or regime, max(own.cycles, cycles))
                example = Example({name: _shortest_within(first, last)}, regime or own.regime, cycles)
                share = (last - first) / (span["high"] - span["low"])
                found.append(((list(ranges).index(name) if share > NARROW else len(ranges), -share), example))
    candidates = [own, *(example for _, example in sorted(found, key=lambda pair: pair[0]))]
    with suppress(NoResultError):
        candidates += [e for e in _on_map(setting) if e.regime not in {known.regime for known in candidates}]
    distinct: dict[tuple[str, int], Example] = {}
    for example in (e for e in candidates if e is own or e.regime != "undecided"):
        distinct.setdefault((example.regime, example.cycles), example)
    return [own, *sorted(list(distinct.values())[1:], key=lambda e: (-e.attractors, -len(e.regime), e.regime))]


def _regime_words(setting: Setting, example: Example) -> str:
    cycles = ["a cycle" if example.cycles == 1 else f"{example.cycles} cycles"] * bool(example.cycles)
    unsaid = example.regime == "none stable" and cycles
    return " or ".join([regime_text(example.regime or "undecided", setting)] * (not unsaid) + cycles)


def regimes_section(setting: Setting, section: StudySection) -> None:
    series_job(setting, {})
    every = examples(setting)
    jobs = [(example, series_job(setting, example.values)) for example in every[:MOST_REGIMES]]
    told = []
    for number, (example, job) in enumerate(jobs, 1):
        place = f"at {values_text(example.values, 6)}" if example.values else "at the model's own values"
        with section.attempt(f"The time series {place}"):
            lead = f"Regime {number}" + f", {_regime_words(setting, example)}" * has_equilibria(setting.model)
            run = add_series(setting, section, str(number), example.values, job, lead)
            told.append(f"{place[0].upper()}{place[1:]}{', the trajectory' if not told else ' it'} {outcome(run)}.")
    section.findings += told
    section.results["regimes"] = [{"values": e.values, "regime": e.regime, "stable_cycles": e.cycles} for e in every]
    if len(every) > MOST_REGIMES:
        section.notes.append(f"{len(every) - MOST_REGIMES} further regimes are not shown. study.json lists them.")
    section.evidence.append("These are simulations, from the model's own start and a few others.")


def _basin_sweep(setting: Setting, section: StudySection, example: Example) -> dict[str, Any]:
    """Over the two states that tell the attractors apart best, with the others midway between the attractors."""
    model, states = setting.model, moving_states(setting)
    found = [e for e in section.take(setting.analysis(example.values))["equilibria"] if not e["dimension"]]
    stable = [e for e in found if e["stable"]]
    places = np.array([[e["state"][x] for x in states] for e in stable]).reshape(-1, len(states))
    if example.cycles:
        run = section.take(series_job(setting, example.values))
        seen = xr.Dataset.from_dict(run["run"])["trajectory"].sel(state=states)
        places = np.vstack([places, seen.min("time"), seen.max("time")])
        for curve, _ in (run["portrait"] or {}).get("cycles", []) if len(states) <= 3 else []:
            places = np.vstack([places, np.min(curve, axis=1), np.max(curve, axis=1)])
    if len(places) < 2:
        raise does_not_apply(f"only one attractor is found at {values_text(example.values)}.")
    spread = np.ptp(places, axis=0) / abs(places).max(axis=0).clip(1e-300)
    varied = sorted(np.argsort(-spread.round(6), kind="stable")[:2])
    side = 400 if len(varied) == 1 else 96 if len(states) <= 3 and not is_delayed(model) else 40
    vary, values = {}, dict(example.values)
    for k, state in enumerate(states):
        (floor, ceiling), low, high = model.bounds[state], places[:, k].min(), places[:, k].max()
        if k in varied:
            pad = 0.3 * ((high if floor == 0 else high - low) or model.initial[state] or 1)
            top = min(rounded(high + pad, 2, math.ceil), ceiling)
            bottom = max(rounded(top / side / 2, 1) if floor == 0 else rounded(low - pad, 2, math.floor), floor)
            vary[state] = span_text({"low": bottom, "high": top, "log": False}, side)
        elif any(state in present_in(e) for e in stable):
            values[state] = rounded(places[:, k].mean(), 3)
    t_end = setting.run_length(example.values)
    return {"values": values, "vary": vary, "analyses": "trajectory", "t_end": t_end, "t_max": 100 * t_end}


def basins_section(setting: Setting, section: StudySection) -> None:
    if not has_equilibria(setting.model):
        return _basins_from_samples(setting, section)
    if not (several := [example for example in examples(setting) if example.attractors > 1]):
        raise does_not_apply("no regime with several attractors was found. That does not prove that there is none.")
    if section.take(setting.analysis()).get("conserved"):
        raise does_not_apply("other starts have other conserved totals, and so other attractors.")
    for number, example in enumerate(several[:MOST_BASINS], 1):
        place = f"at {values_text(example.values, 6)}" if example.values else "at the model's own values"
        with section.attempt(f"The picture of basins {place}"):
            _add_basins(setting, section, f"basins-{number}", place, _basin_sweep(setting, section, example))


def _add_basins(setting: Setting, section: StudySection, name: str, place: str, options: dict[str, Any]) -> None:
    dataset = open_store(setting.store(section.take(setting.runner.submit("the basins", "swept", **options)))).load()
    basin = with_basins(dataset, {})["basin"]
    kinds, counts = flags_of(basin.attrs), Counter(basin.values.ravel().tolist())
    shares = joined(f"{kinds[k].replace('_', ' ')} for {percent(n, basin.size)}" for k, n in counts.most_common(5))
    section.findings.append(f"{place[0].upper()}{place[1:]}, the long run is {shares} of the starts in the picture.")
    held = {x: value for x, value in options["values"].items() if x in setting.model.states}
    caption = f"What each start of {named(options['vary'])} reaches {place}."
    caption += f" The other states start at {values_text(held)}." * bool(held)
    command = setting.command("run", "-o", "basins.zarr", "--overwrite", **options)
    command += f"\necosweep plot basins.zarr basin -o {name}.png"
    section.items.append(StudyFigure(name, caption, command, lambda: plot(dataset, "basin")))
    section.evidence[:] = ["Every start is simulated. The shares depend on the range of starts that is shown."]


def _basins_from_samples(setting: Setting, section: StudySection) -> None:
    """Without equilibria to point at several attractors, a grid of starts must look for them."""
    model, states = setting.model, moving_states(setting)[:2]
    run = xr.Dataset.from_dict(section.take(series_job(setting, {}))["run"])
    if "behaviour" not in run:
        raise does_not_apply("the data end, so there is no long run.")
    vary = {}
    for state in states:
        size = max(float(abs(run["trajectory"].sel(state=state)).max()), abs(model.initial[state])) or 1.0
        low, high = np.clip(
            [rounded((0.05 if model.bounds[state][0] >= 0 else -1.5) * size), rounded(1.5 * size)], *model.bounds[state]
        )
        vary[state] = span_text({"low": float(low), "high": float(high), "log": False}, 24 if len(states) > 1 else 200)
    options = {"values": {}, "vary": vary, "analyses": "trajectory", "t_end": setting.run_length()}
    trial = StudySection("", "")
    _add_basins(setting, trial, "basins-1", "at the model's own values", options)
    dataset = open_store(setting.store(trial.take(setting.runner.submit("the basins", "swept", **options))))
    if len(set(with_basins(dataset, {})["basin"].values.ravel().tolist()) - {-1}) < 2:
        count = dataset["status"].size
        raise does_not_apply(
            f"no second attractor was found from {count} starts. That does not prove that there is none."
        )
    section.findings, section.items, section.evidence = trial.findings, trial.items, trial.evidence
