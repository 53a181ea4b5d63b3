"""A model's Jacobian, equilibria and stability conditions as formulas, checked against the numerical results."""

import json
import math
import os
import pickle
import subprocess
import sys
from dataclasses import replace
from importlib.util import find_spec
from typing import Any, Literal

from ...errors import InputError
from ...models.expressions.algebra import without_delays
from ...models.expressions.tree import walk
from ...models.parsed import ParsedModel
from ..stability.analyze import analyze
from ..stability.batch import check_has_equilibria
from .checks import check_formulas

TIME_LIMIT = 60.0


def formulas(
    model: ParsedModel, notation: Literal["text", "latex"] = "text", time_limit: float = TIME_LIMIT, **options: Any
) -> dict[str, Any]:
    """The formulas at zero delay. `options` are those of `analyze`, whose results they are checked against."""
    if not 0 < time_limit < 1e6:
        raise InputError(f"the time limit is {time_limit:g} seconds. Give a positive one below a million.")
    if find_spec("sympy") is None:
        raise InputError("formulas need SymPy, which is an extra. Install 'ecosweep[symbolic]'.")
    check_has_equilibria(model)
    for node in walk(model.rates):
        if node.op in ("floor", "ceil", "mod") or not math.isfinite(node.value):
            what = node.op if node.args else node.value
            raise InputError(f"{model.name} uses {what}, for which no formulas are derived. Leave out --symbolic.")
    undelayed = replace(model, rates=tuple(without_delays(model.rates)), outputs={})
    numerical = analyze(undelayed, **options)["equilibria"]
    lines, notes = _derive(undelayed, time_limit)

    result, verdicts = _assembled(lines, notation), check_formulas(undelayed, _assembled(lines, "text"), numerical)
    for equilibrium, verdict in zip(result["equilibria"], verdicts.equilibria, strict=True):
        equilibrium.update(verdict)
    if not result["complete"] and not notes:
        notes.append("Some equilibria solve equations from which no state can be eliminated, and are left out.")
    if model.lags:
        notes.append("The stability conditions are those at zero delay. The equilibria hold for any delay.")
    return {
        "model": model.name,
        "states": list(model.states),
        **result,
        "check": verdicts.general,
        "without_formula": verdicts.without_formula,
        "notes": notes,
    }


def _derive(model: ParsedModel, seconds: float) -> tuple[list[bytes], list[str]]:
    """The finished lines of the deriving process, and why it stopped early if it did."""
    job = pickle.dumps((model.states, model.rates, {*model.states, *model.parameters}, seconds))
    command = [sys.executable, "-P", "-m", "ecosweep.models.symbolic.derivation"]
    # The fixed hash seed makes SymPy take the same route each time.
    environment = os.environ | {"PYTHONHASHSEED": "0", "PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    try:
        done = subprocess.run(command, input=job, capture_output=True, timeout=seconds, env=environment, check=False)
        cause = done.stderr.decode(errors="replace").strip().rpartition("\n")[2][:200]
        output, notes = done.stdout, [f"SymPy gave up ({cause}), so formulas may be missing."] * bool(done.returncode)
    except subprocess.TimeoutExpired as late:
        output = late.stdout or b""
        notes = [f"The time limit of {seconds:g} s was reached, so formulas may be missing. Raise --time-limit."]
    return output.split(b"\n")[:-1], notes


def _assembled(lines: list[bytes], notation: str) -> dict[str, Any]:
    result: dict[str, Any] = {"jacobian": [], "coefficients": [], "conditions": [], "equilibria": [], "complete": False}
    for line in lines:
        part = json.loads(line, object_hook=lambda entry: entry.get(notation, entry))
        if "equilibrium" in part:
            result["equilibria"].append(part["equilibrium"])
        else:
            result.update(part)
    return result
