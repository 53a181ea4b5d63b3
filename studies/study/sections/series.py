"""The time series and the phase portrait of one parameter set."""

from collections.abc import Mapping
from concurrent.futures import Future
from typing import Any

import xarray as xr

from ....models.structure.reduction import structure_of
from ....plots.phase import draw_portrait
from ...plotting import plot
from ...portraits import planar_rates
from ..content import Setting, StudyFigure, StudySection, named, values_text
from ..runner import Computed


def moving_states(setting: Setting) -> list[str]:
    """Without those that only count."""
    structure = structure_of(setting.model)
    return [state for state in setting.model.states if state not in (*structure.counters, *structure.clocks)]


def series_job(setting: Setting, values: Mapping[str, float], portrait: bool = True) -> "Future[Computed]":
    states = moving_states(setting)
    phase = [] if len(states) < 2 or not portrait else states if len(states) <= 3 else [states[0], states[-1]]
    words = f"the time series at {values_text(values) or 'the given values'}"
    return setting.runner.submit(words, "time_series", values=dict(values), phase=phase)


def outcome(run: xr.Dataset) -> str:
    """What the trajectory does, to follow "the trajectory"."""
    if (status := run["status"].item()) != "ok":
        return f"stops at t = {run['t_stop'].item():.5g} ({status.replace('_', ' ')})"
    if "behaviour" not in run:
        return f"is followed to t = {run['t_stop'].item():g}, where the data end"
    behaviour, states = run["behaviour"].item(), run["state"].values
    lost = states[run["extinct"].values == 1].tolist()
    without = f", without {named(lost)}" * bool(lost)
    if behaviour == "equilibrium":
        limits = {x: value for x, value in zip(states, run["long_run_average"].values, strict=True) if value == value}
        place = f"({values_text(limits)})" if len(limits) <= 5 else f"an equilibrium{without}"
        return "dies out" if len(lost) == len(states) else f"settles at {place}"
    if behaviour == "cycle":
        multiple = run["forcing_multiple"].item()
        return (
            f"settles on a cycle of period {run['period'].item():.5g}"
            + f" ({multiple} times the forcing's)" * (multiple > 1)
            + without
        )
    words = {
        "undecided": "has not settled on anything that can be named",
        "chaos": "is chaotic",
        "collapse": "collapses",
    }
    return words.get(behaviour, f"is {behaviour.replace('_', '-')}") + without


def add_series(
    setting: Setting, section: StudySection, name: str, values: Mapping[str, float], job: "Future[Computed]", lead: str
) -> xr.Dataset:
    found: dict[str, Any] = section.take(job)
    run, options, portrait = xr.Dataset.from_dict(found["run"]), found["options"], found["portrait"]
    place = f"at {values_text(values, 6)}" if values else "at the model's own values"
    late = " The transient is left out." * bool(run["time"].values[0] > 0)
    command = setting.command("simulate", "-o", f"series-{name}.png", values=values, **options)
    caption = f"{lead}, {place}: the trajectory {outcome(run)}.{late}"
    section.items.append(StudyFigure(f"series-{name}", caption, command, lambda: plot(run)))
    if portrait:
        model, states = setting.model.with_values(dict(values)), portrait["names"]
        command = setting.command(
            "simulate", "-o", f"phase-{name}.png", values=values, **options, phase=",".join(states)
        )
        seen = f", projected on {named(states)}" * (len(states) < len(model.states))
        draw = setting.drawing(draw_portrait, model, portrait, planar_rates(model, states))
        section.items.append(StudyFigure(f"phase-{name}", f"The phase portrait {place}{seen}.", command, draw))
    return run
