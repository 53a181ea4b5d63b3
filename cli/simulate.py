"""ecosweep simulate: one trajectory, as a table, JSON, CSV or a picture."""

import argparse
import csv
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..analyses.trajectories.options import TrajectoryOptions
from ..analyses.trajectories.simulate import simulation
from ..errors import InputError
from ..models.parsed import ParsedModel
from .arguments import add_model, add_options, check_writable, model_from, options_from, print_json

REDUCTIONS = ("final", "minimum", "maximum", "average")
PICTURES = (".png", ".pdf", ".svg")
_FAILURES = {
    "collapsed": "the solution leaves the domain at t = {t}, so it stops there. If states may be negative, "
    'set domain = "real" in the model.',
    "blow_up": "the solution grows without bound as t nears {t}.",
    "not_finite": "the equations have no finite value at or just after t = {t}. Look for a division by zero, "
    "or the root or logarithm of a negative number.",
    "step_limit": "the steps ran out at t = {t}. Raise --max-steps, or loosen --rtol or --atol.",
    "out_of_history": "at t = {t} a delay spans more steps than are remembered. Raise --max-history, or loosen --rtol.",
    "sliding": "from t = {t} the solution slides along a switch, since both sides push it back. Replace the jump "
    "with a steep ramp, such as clip((x - threshold)/width, 0, 1).",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model(parser)
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    parser.add_argument("-o", "--output", metavar="FILE", help="write the trajectory: .csv, .png, .pdf or .svg")
    parser.add_argument("--phase", metavar="A,B[,C]", help="make the picture a phase portrait in these states")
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

    phase = _phase_states(model, args.phase, ending)
    result = simulation(model, options, whole=args.output is not None)
    if (status := result["status"].item()) != "ok":
        warnings.warn(_FAILURES[status].format(t=f"{result['t_stop'].item():.10g}"), stacklevel=1)
    if ending == ".csv":
        _write_csv(result, str(args.output))
    elif phase:
        _draw_phase(model, result, phase, str(args.output))
    elif ending:
        from ..plots.drawing import plot

        plot(result, output=args.output)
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


def _draw_phase(model: ParsedModel, result: xr.Dataset, names: list[str], path: str) -> None:
    from ..analyses.stability.analyze import analyze
    from ..plots.phase import phase_portrait
    from ..plots.style import save

    found = [] if model.depends_on_time else analyze(model)["equilibria"]
    save(phase_portrait(model, result, names, found), path)


def _kinds(result: xr.Dataset) -> list[tuple[str, str]]:
    return [(dim, suffix) for dim, suffix in (("state", ""), ("output", "_output")) if dim in result.dims]


def _as_json(result: xr.Dataset, with_trajectory: bool) -> dict[str, Any]:
    content: dict[str, Any] = {"time": result["time"].values} if with_trajectory else {}
    for name, variable in result.data_vars.items():
        values = variable.values.T
        if name == "extinct":
            values = [None if flag < 0 else bool(flag) for flag in values]
        if with_trajectory or "time" not in variable.dims:
            named = [dim for dim, _ in _kinds(result) if dim in variable.dims]
            content[str(name)] = dict(zip(result[named[0]].values.tolist(), values, strict=True)) if named else values
    return content


def _as_text(result: xr.Dataset) -> str:
    t_end, window = result.attrs["t_end"], result.attrs["window"]
    heading = (
        f"{result.attrs['model']}: {result['status'].item()} at t = {result['t_stop'].item():.10g} "
        f"({result['method'].item()}); minimum, maximum and average over t = {t_end - window * t_end:g} to {t_end:g}"
    )
    columns = {name: name for name in REDUCTIONS}
    if "t_quasi_extinction" in result:
        columns[f"under {result.attrs['quasi_extinction']:g} at"] = "t_quasi_extinction"
    parts = [heading, _table(result, columns)]
    if "behaviour" in result:
        parts.append(_verdict(result))
        if result["long_run_average"].notnull().any():
            columns = {"limit": "average"} if result["behaviour"] == "equilibrium" else {k: k for k in REDUCTIONS[1:]}
            parts.append(_table(result, {title: f"long_run_{name}" for title, name in columns.items()}))
    return "\n\n".join(parts)


def _verdict(result: xr.Dataset) -> str:
    behaviour = result["behaviour"].item()
    facts = [f"In the long run: {behaviour.replace('_', '-')}"]
    if behaviour == "undecided" and result["status"] == "ok":
        facts[0] += f" by t = {result.attrs['t_max']:g} (a larger --t-max looks further)"
    if behaviour == "cycle":
        multiple = result["forcing_multiple"].item()
        facts.append(f"period {result['period'].item():.8g}" + (f" ({multiple} x the forcing's)" if multiple else ""))
    if lost := result["state"].values[result["extinct"].values == 1].tolist():
        facts.append(f"without {', '.join(lost)}")
    if "lyapunov_spectrum" in result:
        facts.append("Lyapunov exponents " + ", ".join(f"{value:.4g}" for value in result["lyapunov_spectrum"].values))
    elif result["lyapunov"].notnull():
        facts.append(f"largest Lyapunov exponent {result['lyapunov'].item():.4g}")
    return "; ".join(facts)


def _table(result: xr.Dataset, columns: dict[str, str]) -> str:
    rows = [["", *columns]]
    for dim, suffix in _kinds(result):
        for i, label in enumerate(result[dim].values):
            values = (
                result[name + suffix].values[i] if name + suffix in result else np.nan for name in columns.values()
            )
            rows.append([str(label), *("-" if np.isnan(value) else f"{value:.8g}" for value in values)])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(r[0].ljust(widths[0]) + "".join(map(str.rjust, r[1:], (w + 3 for w in widths[1:]))) for r in rows)


def _write_csv(result: xr.Dataset, path: str) -> None:
    """One row for each time that was reached, and one for the moment of a collapse."""
    kinds, t_stop = _kinds(result), result["t_stop"].item()
    rows = np.column_stack([result["time"], *(result["trajectory" + suffix] for _, suffix in kinds)])
    if result["status"].item() == "collapsed":
        last = np.concatenate([[t_stop], *(result["final" + suffix] for _, suffix in kinds)])
        rows = np.vstack([rows[rows[:, 0] < t_stop], last])
    try:
        with open(path, "w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow(["t", *(label for dim, _ in kinds for label in result[dim].values)])
            writer.writerows(rows[rows[:, 0] <= t_stop].tolist())
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}. Choose another path.") from None
