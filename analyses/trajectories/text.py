"""What one trajectory settles on, in words and as JSON."""

from typing import Any

import numpy as np

from .simulation import Simulation

_REASONS = {
    "transient": "it was still changing at t = {t_max:g}. A larger --t-max looks further",
    "marginal": "it has come to a standstill, on an equilibrium or a cycle that is not seen to attract. The parameters "
    "may be at a bifurcation, or the start on an unstable solution: change one a little",
    "irregular": "up to t = {t_max:g} it neither repeats nor is clearly chaotic. A larger --t-max looks further",
    "aperiodic_forcing": "the model goes on changing with time, in a way that does not repeat",
    "solver_stopped": "the solver could not go on",
}


def behaviour_json(result: Simulation) -> dict[str, Any]:
    """The multipliers and the saddles, which a sweep does not keep."""
    content: dict[str, Any] = {}
    if "floquet" in result:
        content["floquet"] = [[value.real, value.imag] for value in result["floquet"].tolist()]
    if "saddles" in result:
        states = result["state"].tolist()
        content["saddles"] = [dict(zip(states, row, strict=True)) for row in result["saddles"]]
    return content


def behaviour_text(result: Simulation) -> str:
    behaviour, states = result["behaviour"].item(), result["state"]
    facts = [f"In the long run: {behaviour.replace('_', '-')}"]
    if behaviour == "undecided":
        return f"{facts[0]}, since {_REASONS[result['undecided_reason'].item()].format(**result.attrs)}."
    if behaviour == "cycle":
        multiple = result["forcing_multiple"].item()
        facts.append(f"period {result['period'].item():.10g}" + (f" ({multiple} x the forcing's)" if multiple else ""))
    if len(result["floquet"]):
        facts.append("Floquet multipliers " + ", ".join(map(_multiplier_text, result["floquet"])))
    if "saddles" in result:
        saddles = [", ".join("-" if np.isnan(x) else f"{x:.6g}" for x in row) for row in result["saddles"]]
        facts.append(
            f"ever longer stays at the saddles ({', '.join(states)}) = ({') -> ('.join(saddles)}), and round again"
        )
    if lost := states[result["extinct"] == 1].tolist():
        facts.append(f"without {', '.join(lost)}")
    if "lyapunov_spectrum" in result:
        facts.append("Lyapunov exponents " + ", ".join(f"{value:.4g}" for value in result["lyapunov_spectrum"]))
    elif not np.isnan(result["lyapunov"]):
        facts.append(f"largest Lyapunov exponent {result['lyapunov'].item():.4g}")
    return "; ".join(facts)


def _multiplier_text(value: complex) -> str:
    """To the decimal places that are right."""
    real, imaginary = (round(part, 6) + 0.0 for part in (value.real, value.imag))
    return f"{real:g}{imaginary:+g}i" if imaginary else f"{real:g}"
