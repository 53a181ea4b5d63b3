"""The part of the analysis `trajectory` that says what each solution settles on."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ...errors import InputError
from ...kernels.backends.device import Device
from ...kernels.behaviour.long_run import Behaviour, UndecidedReason
from ...models.parsed import ParsedModel
from ...models.results.variables import Variable
from .options import TrajectoryOptions

if TYPE_CHECKING:
    from ...kernels.integration.solving import Solution

SAME_EQUILIBRIUM = 1e-4  # the relative distance, state by state, at which a limit is one of the stored equilibria
_RANGES = {"minimum": "smallest", "maximum": "largest", "average": "mean"}


def check_long_run_settings(model: ParsedModel, options: TrajectoryOptions, t_end: float, device: Device) -> None:
    if options.quasi_extinction is not None and not options.quasi_extinction > 0:
        raise InputError(
            f"quasi_extinction: {options.quasi_extinction:g} is no population's size. Give a level above 0."
        )
    if options.t_max is not None and not t_end <= options.t_max < math.sqrt(np.finfo(device.precision).max):
        raise InputError(f"t_max: {options.t_max:g} is out of range. Give a time from t_end = {t_end:g} on.")
    if options.lyapunov == "auto":
        return
    from ...kernels.behaviour.exponents.tangents import has_jumps

    if not options.behaviour:
        raise InputError("lyapunov: the exponents are part of the behaviour, which is turned off. Turn it on.")
    if options.t_max == t_end:
        raise InputError("lyapunov: the exponents are measured from t_end to t_max, and these are equal. Raise t_max.")
    if has_jumps(model) and (options.lyapunov == "spectrum" or model.lags):
        advice = "Replace a jump" if model.lags else "Ask for the largest exponent, or replace a jump"
        raise InputError(
            f"lyapunov: {model.name} has pulses, or rates that jump where a state crosses a threshold, and the "
            f"Jacobian misses the stretching there. {advice} with a steep ramp, such as "
            "clip((x - threshold)/width, 0, 1)."
        )


def behaviour_variables(options: TrajectoryOptions, kinds: Sequence[tuple[str, str]], dtype: str) -> list[Variable]:
    def real(name: str, dims: tuple[str, ...], description: str) -> Variable:
        return Variable(name, dims, dtype, math.nan, description)

    found = []
    if options.behaviour:
        words = {kind.value: kind.name.lower() for kind in Behaviour}
        found += [
            Variable("behaviour", (), "int8", 0, "what the trajectory settles on", words),
            real("period", (), "the full period of the cycle"),
            Variable("forcing_multiple", (), "int8", 0, "the cycle's period in periods of the forcing, or 0"),
            Variable("reached_slot", (), "int16", -1, "the slot of the equilibrium that is reached, or -1"),
            Variable("extinct", ("state",), "int8", -1, "whether it dies out", {-1: "undecided", 0: "no", 1: "yes"}),
            real("lyapunov", (), "the largest Lyapunov exponent"),
        ]
        for dim, suffix in kinds:
            found += [real(f"long_run_{k}{suffix}", (dim,), f"{v} {dim} on the attractor") for k, v in _RANGES.items()]
    if options.lyapunov == "spectrum":
        found.append(real("lyapunov_spectrum", ("exponent",), "the Lyapunov exponents, largest first"))
    if options.quasi_extinction is not None:
        found.append(real("t_quasi_extinction", ("state",), "when the state first falls under the level"))
    if options.behaviour:
        reasons = {reason.value: reason.name.lower() for reason in UndecidedReason}
        found += [
            real("floquet", (), "the largest modulus of the cycle's Floquet multipliers, the trivial one aside"),
            Variable("undecided_reason", (), "int8", 0, "why the behaviour is undecided", reasons),
        ]
    return found


def behaviour_labels(model: ParsedModel, options: TrajectoryOptions) -> dict[str, tuple[int, ...]]:
    return {"exponent": tuple(range(1, len(model.states) + 1))} if options.lyapunov == "spectrum" else {}


def behaviour_results(
    solution: "Solution", kinds: Sequence[tuple[str, str]], states: int, earlier: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    long_run, dtype = solution.long_run, solution.t_stop.dtype
    results = {"t_quasi_extinction": solution.fell.T} if len(solution.fell) else {}
    if long_run is None:
        return results
    results |= {"behaviour": long_run.behaviour, "undecided_reason": long_run.reason}
    results |= {"forcing_multiple": long_run.forcing_multiple, "extinct": long_run.extinct.T}
    reals = {"period": long_run.period, "lyapunov": long_run.lyapunov, "floquet": long_run.floquet}
    if len(long_run.spectrum):
        reals["lyapunov_spectrum"] = long_run.spectrum
    for name in _RANGES:
        for dim, suffix in kinds:
            reals[f"long_run_{name}{suffix}"] = getattr(long_run, name)[
                slice(states) if dim == "state" else slice(states, None)
            ]

    results["reached_slot"] = slots = np.full(len(long_run.behaviour), -1, np.int16)
    if "equilibrium" in earlier:
        settled = np.flatnonzero(long_run.behaviour == Behaviour.EQUILIBRIUM)
        slots[settled] = _slots_of(long_run.average[:states, settled].T, earlier["equilibrium"][settled])
    return results | {name: values.T.astype(dtype, copy=False) for name, values in reals.items()}


def _slots_of(limits: np.ndarray, equilibria: np.ndarray) -> np.ndarray:
    """For limits as [point, state] among equilibria as [point, slot, state]. A counter is NaN, and is ignored."""
    counter = np.isnan(limits[:, None])
    limits, equilibria = np.where(counter, 0, limits[:, None]), np.where(counter, 0, equilibria)
    size = np.maximum(abs(limits), abs(equilibria))
    size += np.finfo(limits.dtype).eps ** 0.5 * size.max(axis=2, keepdims=True) + np.finfo(limits.dtype).tiny
    distance = np.nan_to_num((abs(equilibria - limits) / size).max(axis=2), nan=np.inf)
    return np.where(distance.min(axis=1) < SAME_EQUILIBRIUM, distance.argmin(axis=1), -1)


def behaviour_details(solution: "Solution") -> dict[str, Any]:
    """For one trajectory: the variables of a dataset that replace a sweep's, or that a sweep does not keep."""
    long_run = solution.long_run
    if long_run is None:
        return {}
    multipliers, saddles = long_run.multipliers[:, 0], long_run.saddles[..., 0]
    multipliers, saddles = multipliers[np.isfinite(multipliers)], saddles[np.isfinite(saddles).any(axis=1)]
    multipliers = multipliers[np.argsort(-abs(multipliers), kind="stable")]
    details: dict[str, Any] = {"floquet": (("multiplier",), multipliers, "the cycle's Floquet multipliers")}
    if len(saddles):
        details["saddles"] = (("visit", "state"), saddles, "the saddles that are visited, in order")
    return details
