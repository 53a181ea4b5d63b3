"""ecosweep simulate: one trajectory, as a table, JSON, CSV or a picture."""

import argparse
import csv
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..analyses.trajectories.options import TrajectoryOptions
from ..analyses.trajectories.simulate import simulation
from ..analyses.trajectories.simulation import Simulation
from ..analyses.trajectories.text import behaviour_json, behaviour_text
from ..errors import InputError
from ..models.parsed import ParsedModel
from ..models.results.tables import aligned
from .arguments import add_model, add_options, check_writable, model_from, options_from, print_json

REDUCTIONS = ("final", "minimum", "maximum", "average")
PICTURES = (".png", ".pdf", ".svg")
_NAMED = ("state", "output", "pulse")  # the dimensions whose labels are keys in JSON
_FAILURES = {
    "collapsed": "the solution leaves the domain at t = {t}, so it stops there. If states may be negative, "
    'set domain = "real" in the model.',
    "blow_up": "the solution grows without bound as t nears {t}.",
    "not_finite": "the equations have no finite value at or just after t = {t}. Look for a division by zero, "
    "or the root or logarithm of a negative number.",
    "step_limit": "the steps ran out at t = {t}. Raise --max-steps, or loosen --rtol or --atol.",
    "out_of_history": "at t = {t} a delay spans more steps than are remembered. Raise --max-history, or loosen --rtol.",
    "sliding": "from t = {t} the solution slides along two switches at once, where its motion is not unique. Replace "
    "one of the jumps with a steep ramp, such as clip((x - threshold)/width, 0, 1).",
    "underflow": "by t = {t} a population has been lost in the rounding error of its own rate, and could have come "
    "back. Write its rate with the population as a factor: x/(1 + x), and not 1 - 1/(1 + x).",
    "endless_pulses": "at t = {t} pulses trigger themselves without end. Have each one move the state clear of the "
    "conditions that fire it.",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model(parser)
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    parser.add_argument("-o", "--output", metavar="FILE", help="write the trajectory: .csv, .png, .pdf or .svg")
    parser.add_argument("--phase", metavar="A,B[,C]", help="make the picture a phase portrait in these states")
    parser.add_argument("--title", metavar="TEXT", help="the picture's title")
    parser.add_argument("--log", action="store_true", help="draw the time series on a log scale")
    add_options(parser, TrajectoryOptions)


def run(args: argparse.Namespace) -> int:
    model, options = model_from(args), options_from(args, TrajectoryOptions)
    ending = Path(args.output or "").suffix.lower()
    if args.output is not None:
        if ending not in (".csv", *PICTURES):
            raise InputError(f"cannot write {args.output}: its ending names no format. Use .csv, .png, .pdf or .svg.")
        check_writable(args.output)
    elif options.times and not args.json:
        warnings.warn("--times has no effect without -o or --json.", stacklevel=1)

    if (args.title is not None or args.log) and ending not in PICTURES:
        raise InputError(f"{'--log' if args.log else '--title'} needs a picture to draw, as in -o series.png.")
    phase = _phase_states(model, args.phase, ending)
    result = simulation(model, options, whole=args.output is not None)
    if (status := result["status"].item()) != "ok":
        warnings.warn(_FAILURES[status].format(t=f"{result['t_stop'].item():.10g}"), stacklevel=1)
    if ending == ".csv":
        _write_csv(result, str(args.output))
    elif ending:
        from ..studies.plotting import plot

        axes: dict[str, Any] = dict(zip("xyz", phase, strict=False))
        plot(result.dataset(), **axes, title=args.title, log=args.log, output=args.output)
    if args.json:
        print_json(_as_json(result, bool(options.times)))
    else:
        print(_as_text(result))
    return 0


def _phase_states(model: ParsedModel, text: str | None, ending: str) -> list[str]:
    if text is None:
        return []
    if ending not in PICTURES:
        raise InputError("--phase needs a picture to draw, as in -o phase.png.")
    from ..plots.phase import phase_states

    return phase_states(model, text.split(","))


def _kinds(result: Simulation) -> list[tuple[str, str]]:
    return [(dim, suffix) for dim, suffix in (("state", ""), ("output", "_output")) if dim in result]


def _as_json(result: Simulation, with_trajectory: bool) -> dict[str, Any]:
    content: dict[str, Any] = {"time": result["time"]} if with_trajectory else {}
    for name, variable in result.variables.items():
        values = variable.values.T
        if name == "extinct":
            values = [None if flag < 0 else bool(flag) for flag in values]
        if set(variable.dims) <= {*_NAMED, "exponent", *(["time"] if with_trajectory else [])}:
            named = [dim for dim in _NAMED if dim in variable.dims]
            content[name] = dict(zip(result[named[0]].tolist(), values, strict=True)) if named else values
    return content | behaviour_json(result)


def _as_text(result: Simulation) -> str:
    t_end, window = result.attrs["t_end"], result.attrs["window"]
    heading = (
        f"{result.attrs['model']}: {result['status'].item()} at t = {result['t_stop'].item():.10g} "
        f"({result['method'].item()}); minimum, maximum and average over t = {t_end - window * t_end:g} to {t_end:g}"
    )
    columns = {name: name for name in REDUCTIONS}
    if "t_quasi_extinction" in result:
        columns[f"under {result.attrs['quasi_extinction']:g} at"] = "t_quasi_extinction"
    parts = [heading, _table(result, columns)]
    if "pulses" in result:
        counts = zip(result["pulse"], result["pulses"], strict=True)
        parts.append("Pulses fired: " + ", ".join(f"{name} {count:,}" for name, count in counts))
    if "behaviour" in result:
        parts.append(behaviour_text(result))
        if not np.isnan(result["long_run_average"]).all():
            columns = {"limit": "average"} if result["behaviour"] == "equilibrium" else {k: k for k in REDUCTIONS[1:]}
            parts.append(_table(result, {title: f"long_run_{name}" for title, name in columns.items()}))
    return "\n\n".join(parts)


def _table(result: Simulation, columns: dict[str, str]) -> str:
    rows = [["", *columns]]
    for dim, suffix in _kinds(result):
        for i, label in enumerate(result[dim]):
            values = (result[name + suffix][i] if name + suffix in result else np.nan for name in columns.values())
            rows.append([str(label), *("-" if np.isnan(value) else f"{value:.8g}" for value in values)])
    return "\n".join(aligned(rows, right=range(1, len(rows[0])), gap=3))


def _write_csv(result: Simulation, path: str) -> None:
    """One row for each time that was reached, and one for the moment of a collapse."""
    kinds, t_stop = _kinds(result), result["t_stop"].item()
    rows = np.column_stack([result["time"], *(result["trajectory" + suffix] for _, suffix in kinds)])
    if result["status"].item() == "collapsed":
        last = np.concatenate([[t_stop], *(result["final" + suffix] for _, suffix in kinds)])
        rows = np.vstack([rows[rows[:, 0] < t_stop], last])
    try:
        with open(path, "w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow(["t", *(label for dim, _ in kinds for label in result[dim])])
            writer.writerows(rows[rows[:, 0] <= t_stop].tolist())
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}. Choose another path.") from None
