"""The map over two parameters."""

from collections import Counter
from collections.abc import Mapping
from concurrent.futures import Future
from typing import Any

import numpy as np

from ....plots.long_run import with_attractors
from ....storage.metadata import flags_of
from ....storage.reading import open_store
from ....storage.summary import percent
from ...model_kinds import has_equilibria, is_delayed
from ...plotting import plot
from ..choice import long_run_words
from ..content import Name, Setting, StudyFigure, StudySection, StudyTable, does_not_apply, joined, named, span_text
from ..runner import Computed
from .diagrams import point_words, regime_text, trajectory_options

MOST_TOLD = 5


def _side(setting: Setting, trajectories: bool) -> int:
    """Points along a map's side. Larger models and delays cost more for each."""
    costly = (len(setting.model.states) > 4) + (len(setting.model.states) > 7) + is_delayed(setting.model)
    return (48, 32, 24, 16)[costly] if trajectories else (192, 96, 40, 24)[costly]


def plane(setting: Setting) -> dict[str, Mapping[str, Any]]:
    if len(ranges := setting.ranges()) < 2:
        raise does_not_apply("a map needs two parameters. Give --vary twice.")
    return dict(list(ranges.items())[:2])


def map_job(setting: Setting, trajectories: bool = False) -> tuple["Future[Computed]", dict[str, Any]]:
    """The sweep, and its options. A model without equilibria always gets trajectories."""
    steady = has_equilibria(setting.model)
    trajectories = trajectories or not steady
    options: dict[str, Any] = {
        "vary": {p: span_text(s, _side(setting, trajectories)) for p, s in plane(setting).items()}
    }
    options |= ({} if steady else {"analyses": "trajectory"}) | (trajectory_options(setting) if trajectories else {})
    return setting.runner.submit(
        f"the map of {'attractors' if trajectories else 'regimes'}", "swept", **options
    ), options


def map_section(setting: Setting, section: StudySection) -> None:
    spans, steady = plane(setting), has_equilibria(setting.model)
    (job, options), vary = map_job(setting), {name: span_text(span) for name, span in spans.items()}
    dataset = open_store(setting.store(section.take(job))).load()
    words = long_run_words(dataset)
    counts = Counter(words.ravel().tolist())
    shares = [
        f"{regime_text(regime or 'undecided', setting)} on {percent(count, words.size)}"
        for regime, count in counts.most_common()
        if regime or count > 0.01 * words.size
    ]
    over, sweep_command = named(spans), setting.command("run", "-o", "map.zarr", "--overwrite", **options)
    side = words.shape[0]
    section.evidence.append(f"The map has {side} by {side} points, so a narrower region can be missed.")
    if failed := int((dataset["status"] != 1).sum()):
        section.notes.append(f"At {failed:,} points of the map the status is not 'ok'.")
    if not steady:
        has_long_run, state = "behaviour" in dataset, setting.model.states[0]
        section.findings.append(
            f"Over {over}, the long run is {joined(shares[:MOST_TOLD])} of the map."
            if has_long_run
            else f"Over {over}, the mean of {named([state])} lies between {dataset['average'][..., 0].min():.4g} "
            f"and {dataset['average'][..., 0].max():.4g}."
        )
        pictures = {"behaviour": "What the trajectory settles on"} if has_long_run else {}
        pictures[f"{'long_run_' * has_long_run}average.{state}"] = f"The mean of {named([state])}"
        for variable, caption in pictures.items():
            name = "map" if variable == "behaviour" else "map-mean"
            command = f"{sweep_command}\necosweep plot map.zarr {variable} -o {name}.png"
            section.items.append(
                StudyFigure(name, f"{caption}, over {over}.", command, lambda v=variable: plot(dataset, v))
            )
        return

    section.findings.append(f"Over {over}, the regime is {joined(shares[:MOST_TOLD])} of the map.")
    if "complete" in dataset and (proved := int((dataset["complete"] == 1).sum())):
        where = "every point" if proved == words.size else f"{percent(proved, words.size)} of the points"
        section.proved.append(f"At {where} of the map, no equilibrium is missed.")
    cyclic = counts["none stable"] > 0
    behaviours = map_job(setting, trajectories=True) if cyclic else None
    curves, curve_options = None, {}
    for cycles in (True, False) if cyclic and not setting.model.lags else (False,):
        with section.attempt(f"The search for curves of bifurcations{' of cycles' * cycles}"):
            curve_options = {"vary": vary, "cycles": cycles}
            curves = section.take(setting.runner.submit("the curves of the map", "bifurcations", **curve_options))
            break
    before, flag = "", ""
    if curves is not None:
        section.results["curves"] = curves
        before, flag = (
            setting.command("bifurcations", "--json", **curve_options) + " > curves.json\n",
            " --curves curves.json",
        )
    command = f"{before}{sweep_command}\necosweep plot map.zarr{flag} -o map.png"
    caption = f"The stable equilibria over {over}, each named by the states present in it."
    section.items.append(StudyFigure("map", caption, command, lambda: plot(dataset, curves=curves)))
    if curves is not None and curves["points"]:
        kinds = Counter(point_words(point) for point in curves["points"])
        told = joined(f"{count} {kind}{'s' * (count > 1)}" for kind, count in kinds.items())
        section.findings.append(f"Its curves of bifurcations have {told}.")
        rows = [[point_words(p), *p["parameters"].values(), *p.get("state", {}).values()] for p in curves["points"]]
        heads = ["type", *map(Name, [*curves["ranges"], *curves["states"]])]
        caption = "The bifurcations of codimension two."
        section.items.append(
            StudyTable("map-points", caption, setting.command("bifurcations", **curve_options), heads, rows)
        )
    if behaviours:
        with section.attempt("The map of attractors"):
            runs = open_store(setting.store(section.take(behaviours[0]))).load()
            command = before + setting.command("run", "-o", "attractors.zarr", "--overwrite", **behaviours[1])
            command += f"\necosweep plot attractors.zarr attractors{flag} -o attractors.png"
            caption = "The attractors: a stable equilibrium, and what else the model's own start reaches."
            section.items.append(
                StudyFigure("attractors", caption, command, lambda: plot(runs, "attractors", curves=curves))
            )
            section.findings.append(_where_none_is_stable(runs))
            section.evidence.append("The attractors are those reached from one start, so others may exist beside them.")


def _where_none_is_stable(runs: Any) -> str:
    kinds, unstable = flags_of(runs["behaviour"].attrs), runs["n_stable"].values == 0
    counts = Counter(kinds[code].replace("_", "-") for code in runs["behaviour"].values[unstable].tolist())
    shares = joined(f"'{kind}' at {percent(count, unstable.sum())}" for kind, count in counts.most_common())
    text = f"Where no equilibrium is stable, the long run is {shares} of the points." * bool(counts)
    both = np.count_nonzero(with_attractors(runs)["attractors"].values == 3)
    beside = f" At {both:,} of {unstable.size:,} points, the start reaches a cycle although an equilibrium is stable."
    return text + beside * bool(both)
