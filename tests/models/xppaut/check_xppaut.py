"""Compares the .ode reader with XPPAUT itself, on the examples of Debian's `xppaut` package or on given files.

    python tests/models/xppaut/check_xppaut.py [FILE.ode ...]

A file must either be refused with a line and a reason, or give the states and aux quantities that `xppaut -silent`
gives. Both sides take the same Euler steps, so the comparison is of the equations and not of two integrators.
A file with events is run by ecosweep's own solver instead, and by XPPAUT in short Runge-Kutta steps.
"""

import re
import subprocess
import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import numpy as np

from ecosweep import InputError, simulate
from ecosweep.models.expressions.evaluation import evaluate
from ecosweep.models.expressions.tree import walk
from ecosweep.models.files.loading import read_model
from ecosweep.models.xppaut.declarations import read_declarations

EXAMPLES = Path("/usr/share/doc/xppaut")
STEPS = 200
TOLERANCE = 1e-5  # of each column's largest value; XPPAUT stores single precision


def run_xppaut(text, step, steps, method="euler", every=1):
    """The rows of time, states and aux quantities."""
    body = re.split(r"(?im)^\s*(?:d\s*$|done)", text)[0]
    body = re.sub(r"(?im)^only .*$|^set [^}]*}", "", body)  # with sets, XPPAUT would run those and not the defaults
    options = f"meth={method},dt={step / every!r},total={step * steps!r},njmp={every},nout={every}"
    options += f"\n@ trans=-1e9,bound=1e30,maxstor={steps + 9}"
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "model.ode").write_text(f"{body}\n@ {options}\n@ poimap=off,range=0,output=out.dat\ndone\n")
        command = ["xppaut", "model.ode", "-silent"]
        subprocess.run(command, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, timeout=60, check=False)
        return np.loadtxt(Path(folder, "out.dat"), ndmin=2)[: steps + 1, 1:]


def run_ours(model, step, steps):
    roots = [*model.rates, *model.outputs.values()]
    delays = [node for node in walk(roots) if node.op == "delay"]
    lags = dict(zip(delays, evaluate([node.args[0] for node in delays], model.parameters, np), strict=True))
    n, rows = len(model.states), np.zeros((steps + 1, len(roots)))
    state = np.array(list(model.initial.values()))
    for i in range(steps + 1):
        rows[i, :n] = state
        values = {**model.parameters, **dict(zip(model.states, state, strict=True)), "t": i * step}
        for node, lag in lags.items():
            values[node] = np.interp(i - lag / step, np.arange(i + 1), rows[: i + 1, model.states.index(node.label)])
            if i * step < lag and node.label in model.history:
                (values[node],) = evaluate([model.history[node.label]], {**model.parameters, "t": i * step - lag}, np)
        found = np.array(evaluate(roots, values, np))
        rows[i, n:], state = found[n:], state + step * found[:n]
    return rows, lags


def compare_with_events(model, text, total):
    """At times that are no round numbers, since XPPAUT misses an event that falls exactly on one of its steps."""
    step = min(total, 300) / STEPS * 2**0.1
    ours = simulate(model, t_end=step * STEPS, times=np.linspace(0, step * STEPS, STEPS + 1), rtol=1e-10, atol=1e-12)
    ours = np.array([ours.trajectory.sel(state=state) for state in model.states]).T
    theirs = run_xppaut(text, step, STEPS, "rungekutta", 2000)[:, : len(model.states)]
    error = np.max(np.abs(ours - theirs) / np.maximum(np.abs(theirs).max(axis=0), 1e-9))
    return "match" if error <= TOLERANCE else "WRONG", f"{error:.1e}"


def compare(path):
    """The verdict on one file, and its details."""
    try:
        model = read_model(path)
    except InputError as error:
        reason = re.search(r"line \d+: (.*?)(?: \(.*\))? (?:is|are) not supported", str(error))
        return (f"refused: {reason[1]}" if reason else "refused: other" if ", line " in str(error) else "WRONG"), error
    text = path.read_text(errors="replace")
    options = dict(read_declarations(text).options)
    if model.pulses:
        return compare_with_events(model, text, float(options["total"].text if "total" in options else 20))
    # A power of two, so that times are exact; a tenth of the file's own step, so that Euler's method is stable.
    step = 2.0 ** np.floor(np.log2(abs(float(options["dt"].text if "dt" in options else 0.05)) / 10)).item()
    while step > 1e-9 and not np.abs(run_ours(model, step, STEPS)[0]).max() < 1e9:  # a stiff model
        step /= 4
    _, lags = run_ours(model, step, 0)
    if lags:  # the two programs look up the past differently, by an amount in proportion to the step
        step /= 8
    steps = max(STEPS, int(1.5 * max(lags.values(), default=0) / step))
    ours, _ = run_ours(model, step, steps)
    try:
        theirs = run_xppaut(text, step, steps)
    except FileNotFoundError:
        return "WRONG", "XPPAUT gives no output"
    if read_declarations(text).of_kind("special"):  # XPPAUT's aux quantities see the sums of the step before
        ours, theirs = ours[:, : len(model.states)], theirs[:, : len(model.states)]
    if theirs.shape != ours.shape:
        return "WRONG", f"XPPAUT gives {theirs.shape} values, and we give {ours.shape}"
    error = np.max(np.abs(ours - theirs) / np.maximum(np.abs(theirs).max(axis=0), 1e-9))
    return "match" if error <= TOLERANCE else "WRONG", f"{error:.1e}"


def main(paths):
    warnings.simplefilter("ignore")
    counts = Counter()
    for path in paths:
        verdict, details = compare(path)
        counts[verdict] += 1
        print(f"{path.name:20} {verdict:40} {str(details).removeprefix(f'{path}, ')[:150]}")
    print(f"\n{len(paths)} files", *(f"{count:4} {verdict}" for verdict, count in counts.most_common()), sep="\n")
    return 1 if counts["WRONG"] or not paths else 0


if __name__ == "__main__":
    sys.exit(main([Path(arg) for arg in sys.argv[1:]] or sorted(EXAMPLES.rglob("*.ode"))))
