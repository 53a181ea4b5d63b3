"""`ecosweep.sensitivity`"""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, TypedDict, cast

import numpy as np

from ...analyses.analysis import option
from ...analyses.options import build_options, given_among, keywords_checked
from ...analyses.ranges import Range, sample_range
from ...errors import InputError
from ...models.files.loading import ModelSource, read_model
from ..model_kinds import admissible_range
from .elasticities import elasticities
from .results import Quantity
from .samples import rank_correlations, sobol_indices
from .text import SensitivityResult

SPREAD = 0.2  # of its value, each way: the range of a parameter for which none is given
FEWEST_POINTS, MOST_SAMPLES = 16, 10**7
POINTS = {"equilibria": 4096, "trajectory": 1024, "harvest": 256}  # by what one sample costs


@dataclass(frozen=True)
class SensitivityOptions:
    method: Literal["elasticity", "sobol", "prcc"] | None = option(
        None, "elasticity, sobol or prcc (default: elasticity, or sobol with --vary)"
    )
    points: int | None = option(
        None, "the size of the sample; sobol computes it once for each parameter, and twice more"
    )
    seed: int | None = option(None, "the seed of the sample (default: 0)")
    follow: str | None = option(None, 'the equilibrium, such as "stable x+y" (default: the fullest stable one)')
    t_end: float | None = option(None, "for a result of the trajectory, integrate from t = 0 to this time")
    t_max: float | None = option(None, "follow every trajectory that is undecided at t_end on to this time at most")
    persist: bool | None = option(None, "for an optimal harvest, count only those at which every population persists")


class Sensitivity(TypedDict):
    """What `sensitivity --json` prints."""

    model: str
    of: str
    method: str
    follow: str | None
    value: float | None
    ranges: dict[str, list[float]]
    scales: dict[str, str]
    samples: int
    missing: int
    missing_reasons: dict[str, int]
    parameters: dict[str, dict[str, Any]]
    notes: list[str]
    labels: dict[str, str]


@keywords_checked
def sensitivity(
    model: ModelSource,
    of: str,
    *,
    method: Literal["elasticity", "sobol", "prcc"] | None = None,
    vary: Mapping[str, Any] | None = None,
    points: int | None = None,
    seed: int | None = None,
    follow: str | None = None,
    t_end: float | None = None,
    t_max: float | None = None,
    persist: bool | None = None,
) -> Sensitivity:
    """Find how strongly a result depends on each parameter.

    Parameters
    ----------
    model : Model, str or path
        A model, its name in the catalogue, or its file.
    of : str
        The result: a name or an expression as queries have them, such as ``"x"`` or ``"catch"`` (at an equilibrium),
        ``"final.x"``, ``"period"`` or ``"msy_catch"``.
    method : {"elasticity", "sobol", "prcc"}, optional
        Elasticities at the model's values, or Sobol indices or partial rank correlations over ranges. The default
        is "elasticity", or "sobol" if `vary` is given.
    vary : dict, optional
        The ranges to sample, as ``(low, high)`` or ``(low, high, "log")``. By default every parameter that the result
        can depend on varies by 20% each way.
    points : int, optional
        The size of the sample. For Sobol indices it is rounded up to a power of two, and computed once for each
        parameter and twice more.
    seed : int, optional
        The seed of the sample, 0 by default.
    follow : str, optional
        The equilibrium, such as ``"stable x+y"``. The default is the stable one with the most states present.
    t_end, t_max : float, optional
        For a result of the trajectory, as in `simulate`.
    persist : bool, optional
        For an optimal harvest, as in `optimize`.

    Returns
    -------
    dict
        ``parameters`` holds each one's ``elasticity`` and ``derivative``, or its ``first`` and ``total`` index, or
        its ``prcc``, the estimates with their 95% intervals. ``missing`` counts the samples at which the result does
        not exist. `plot` draws the bar chart.

    Examples
    --------
    >>> import ecosweep as es
    >>> found = es.sensitivity("leslie-gower-effort", "u")
    >>> round(found["parameters"]["p"]["elasticity"], 10)
    -1.0
    """
    options = build_options(SensitivityOptions, given_among(locals(), SensitivityOptions))
    parsed, chosen = read_model(model), options.method or ("sobol" if vary else "elasticity")
    if not isinstance(of, str) or not (vary is None or isinstance(vary, Mapping)):
        raise InputError("give the result as text, such as 'final.x', and the ranges as a dict of (low, high).")
    settings = {key: value for key in ("t_end", "t_max", "persist") if (value := getattr(options, key)) is not None}
    quantity, ranges = Quantity(parsed, of, options.follow, settings), {}
    if chosen == "elasticity":
        for key in (k for k, v in (("vary", vary or None), ("points", points), ("seed", seed)) if v is not None):
            raise InputError(f"elasticities need no sample. Leave out --{key}, or use --method sobol or prcc.")
        found, at = elasticities(quantity)
    else:
        ranges = _ranges(quantity, vary)
        if (options.seed or 0) < 0:
            raise InputError(f"seed is {options.seed}. Give zero or more.")
        estimate = sobol_indices if chosen == "sobol" else rank_correlations
        found, at = estimate(quantity, ranges, _size(quantity, options.points, chosen, len(ranges)), options.seed or 0)

    sampled, notes = chosen != "elasticity", []
    missing = at.missing if sampled else {}
    if missing:
        why = "; ".join(f"at {count:,}, {reason}" for reason, count in missing.items())
        notes.append(f"{of} does not exist at {sum(missing.values()):,} of the {len(at.values):,} samples ({why}).")
        warnings.warn(notes[0], stacklevel=3)
    notes += found["notes"]
    if several := int(at.ambiguous[: None if sampled else 1].sum()):
        place = f"At {several:,} samples, several" if sampled else "Several"
        notes.append(f"{place} equilibria are '{at.follow}'. The one with the largest sum of states is taken.")
    if at.follow and not options.follow and not at.follow.startswith("stable"):
        notes.append(f"No equilibrium is stable, so this is the unstable one, '{at.follow}'.")
    content = {
        "model": parsed.name,
        "of": of,
        "method": chosen,
        "follow": at.follow,
        "value": found.get("value"),
        "ranges": {name: sorted(span[:2]) for name, span in ranges.items()},
        "scales": {name: "log" if span.log else "linear" for name, span in ranges.items()},
        "samples": len(at.values) * sampled,
        "missing": sum(missing.values()),
        "missing_reasons": missing,
        "parameters": found["parameters"],
        "notes": notes,
        "labels": dict(parsed.labels),
    }
    return cast(Sensitivity, SensitivityResult(content))


def _ranges(quantity: Quantity, vary: Mapping[str, Any] | None) -> dict[str, Range]:
    model = quantity.model
    if vary:
        ranges = {model.settable(key): sample_range(spec, f"--vary {key}") for key, spec in vary.items()}
        if len(ranges) < len(vary):
            raise InputError("--vary names one parameter twice. Give it once.")
        return {name: Range(min(span[:2]), max(span[:2]), span.log) for name, span in ranges.items()}
    ranges = {}
    for name in (name for name in quantity.parameters() if model.parameters[name]):
        ends = np.sort(model.parameters[name] * np.array([1 - SPREAD, 1 + SPREAD]))
        low, high = (float(f"{end:.12g}") for end in np.clip(ends, *admissible_range(model, name)))
        ranges |= {name: Range(low, high, False)} if low < high else {}
    if not ranges:
        raise InputError(f"{quantity.text} depends on no parameter that is not zero. Give ranges with --vary.")
    return ranges


def _size(quantity: Quantity, points: int | None, method: str, dimensions: int) -> int:
    if points is None:
        cheap = set(quantity.analyses) <= {"stability", "delay", "trajectory"}
        points = POINTS["harvest" if not cheap else "trajectory" if "trajectory" in quantity.analyses else "equilibria"]
    runs = dimensions + 2 if method == "sobol" else 1
    if not FEWEST_POINTS <= points <= MOST_SAMPLES // runs:
        raise InputError(f"points is {points:,}. Give {FEWEST_POINTS} to {MOST_SAMPLES // runs:,}.")
    return 1 << (points - 1).bit_length() if method == "sobol" else points
