"""A model's Jacobian, equilibria and stability conditions as formulas, checked against the numerical results."""

import json
import math
import os
import pickle
import subprocess
import sys
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from importlib.util import find_spec
from typing import Any, NamedTuple, cast

from ...errors import InputError
from ...models.expressions.algebra import substitute, without_delays
from ...models.expressions.data import Lookup
from ...models.expressions.parser import parse
from ...models.expressions.tree import Node, name, walk
from ...models.files.text_files import parse_toml
from ...models.parsed import ParsedModel
from ...models.spelling import listed, plain_name
from ...models.structure.expansion import Expansion
from ...models.structure.polynomials import TooLarge
from ...models.structure.reduction import Structure, structure_of
from ...models.symbolic.job import DerivationJob
from ..stability.batch import check_has_equilibria
from .checks import DISAGREES, check_formulas
from .text import Formulas, LatexFormulas, TextFormulas

TIME_LIMIT = 60.0


class BothNotations(NamedTuple):
    text: Formulas
    latex: Formulas


def derive_formulas(
    model: ParsedModel, analyze: Callable[[ParsedModel], Mapping[str, Any]], time_limit: float = TIME_LIMIT
) -> BothNotations:
    """The formulas at zero delay, on the level set of any conserved totals. They are checked against `analyze`."""
    if not 0 < time_limit < 1e6:
        raise InputError(f"the time limit is {time_limit:g} seconds. Give a positive one below a million.")
    if find_spec("sympy") is None:
        raise InputError("formulas need SymPy, which is an extra. Install 'ecosweep[symbolic]'.")
    model.refuse_pulses("an analysis of equilibria")
    check_has_equilibria(model)
    undelayed = replace(model, rates=tuple(without_delays(model.rates)), outputs={}, history={})
    job = _job(structure := structure_of(undelayed))
    numerical = analyze(undelayed)["equilibria"]
    lines, notes = _derive(job, time_limit)

    text, latex = _assembled(lines, "text"), _assembled(lines, "latex")
    reduced = replace(model, states=job.states, rates=job.rates, parameters=job.parameters, bounds=job.bounds)
    verdicts = check_formulas(reduced, text, numerical)
    if DISAGREES in [verdicts.general, *(verdict["check"] for verdict in verdicts.equilibria)]:
        warnings.warn("a formula and the numerical results disagree at these parameter values.", stacklevel=2)
    if not text["complete"] and not notes:
        notes.append("Some equilibria solve equations from which no state can be eliminated, and are left out.")
    if model.lags:
        moved = len(structure.laws) > len(structure_of(model).laws)  # as when some of a total is on its way
        scope = "So are the totals, which a delay changes." if moved else "The equilibria hold for any delay."
        notes.append(f"The stability conditions are those at zero delay. {scope}")
    if negative := [label for label, value in job.parameters.items() if value < 0]:
        notes.append(f"Negative in the model, and so of either sign in the conditions: {listed(negative)}.")

    def result(parts: dict[str, Any]) -> dict[str, Any]:
        added = {key: parts.pop(key) for key in ("totals", "assumptions", "short")}
        for equilibrium, verdict in zip(parts["equilibria"], verdicts.equilibria, strict=True):
            equilibrium |= verdict | {key: equilibrium.pop(key) for key in ("existence", "short")}
        checks = {"check": verdicts.general, "without_formula": verdicts.without_formula, "notes": notes}
        about = {"model": model.name, "states": list(job.states)}
        return about | parts | checks | {"counters": list(structure.counters)} | added

    return BothNotations(cast(Formulas, TextFormulas(result(text))), cast(Formulas, LatexFormulas(result(latex))))


def _job(structure: Structure) -> DerivationJob:
    model, reduced = structure.model, structure.reduced
    for node in walk(reduced.rates):
        if node.op in ("floor", "ceil", "mod") or isinstance(node.op, Lookup) or not math.isfinite(node.value):
            what = "a table of data" if isinstance(node.op, Lookup) else node.op if node.args else node.value
            raise InputError(f"{model.name} uses {what}, for which no formulas are derived. Leave out --symbolic.")
    titles = {label: _own_name(model, total) or label for label, total in structure.extra.items()}
    renamed = {name(label): name(title) for label, title in titles.items()}
    return DerivationJob(
        reduced.states,
        tuple(substitute(reduced.rates, renamed)),
        {titles.get(label, label): value for label, value in reduced.parameters.items()},
        {state: bounds for state, bounds in model.bounds.items() if state not in structure.counters},
        {state: substitute([structure.states[state]], renamed)[0] for state in structure.eliminated},
        {titles[label]: total for label, total in structure.extra.items()},
    )


def _own_name(model: ParsedModel, total: Node) -> str | None:
    """What the model's file calls a total, as in N = "S + I + R"."""
    file, expansion = parse_toml(model.text), Expansion(model.parameters)
    for label, text in (file.get("outputs", {}) | file.get("definitions", {})).items():
        with suppress(InputError, TooLarge):
            if expansion.of(parse(str(text), states=())) == expansion.of(total):
                return plain_name(label)
    return None


def _derive(job: DerivationJob, seconds: float) -> tuple[list[bytes], list[str]]:
    """The finished lines of the deriving process, and why it stopped early if it did."""
    given = pickle.dumps((job, seconds))
    command = [sys.executable, "-P", "-m", "ecosweep.models.symbolic.derivation"]
    # The fixed hash seed makes SymPy take the same route each time.
    environment = os.environ | {"PYTHONHASHSEED": "0", "PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    try:
        done = subprocess.run(command, input=given, capture_output=True, timeout=seconds, env=environment, check=False)
        cause = done.stderr.decode(errors="replace").strip().rpartition("\n")[2][:200]
        output, notes = done.stdout, [f"SymPy gave up ({cause}), so formulas may be missing."] * bool(done.returncode)
    except subprocess.TimeoutExpired as late:
        output = late.stdout or b""
        notes = [f"The time limit of {seconds:g} s was reached, so formulas may be missing. Raise --time-limit."]
    return output.split(b"\n")[:-1], notes


def _assembled(lines: list[bytes], notation: str) -> dict[str, Any]:
    result: dict[str, Any] = {"jacobian": [], "coefficients": [], "conditions": [], "equilibria": [], "complete": False}
    result |= {"totals": [], "assumptions": [], "short": {}}
    for line in lines:
        part = json.loads(line, object_hook=lambda entry: entry.get(notation, entry))
        if "equilibrium" in part:
            result["equilibria"].append(part["equilibrium"])
        else:
            result.update(part)
    return result
