"""Every equilibrium of one parameter set."""

from typing import Any

import numpy as np

from ...kernels.backends.device import Device
from ...kernels.stability.kinds import STABLE, Kind, as_truth
from ...kernels.status import Status
from ...models.files.loading import ModelSource, read_model
from ...models.results import regime
from ..delays.batch import critical_delays, lengths_of_delays
from ..options import build_options
from ..parameter_sets import default_points, refuse_delays
from .batch import SearchOptions, check_has_equilibria, outputs_at, refuse_not_finite, regimes
from .text import EquilibriaResult

FURTHER_ROOTS = 3  # a delay equation has infinitely many. This many more than its states are listed
# One point can afford more starts than each of a sweep's: this many times more, while they cost less than this.
MOST_SPARE_EFFORT, SEARCH_SECONDS = 4, 0.1


def analyze(model: ModelSource, **options: Any) -> dict[str, Any]:
    """Find and classify every equilibrium at the model's own values. The result is what `analyze --json` prints.

    `equilibria` lists the stable ones first. Each has its `state`, `outputs`, `eigenvalues` as [real, imaginary] pairs,
    `kind`, `stable` (None if undecided), `perturbed` (whether small perturbations gave that verdict) and `hurwitz`.
    The only option is `search_effort`, which multiplies the starts.
    With a delay, `eigenvalues` are the rightmost characteristic roots, and `delays` gives the critical values.
    """
    parsed, search = read_model(model), build_options(SearchOptions, options)
    check_has_equilibria(parsed)
    points = default_points(parsed)
    refuse_delays(parsed, points)

    from ...kernels.delays.verdicts import with_delays
    from ...kernels.equilibria.finding import find_equilibria
    from ...kernels.equilibria.survey import survey
    from ...kernels.stability.perturbations import with_perturbations

    spare = np.clip(SEARCH_SECONDS / survey(parsed, points.parameters, 1).seconds_per_point, 1, MOST_SPARE_EFFORT)
    found, statuses = find_equilibria(parsed, points.parameters, search.search_effort * int(spare), Device())
    found, (status,) = with_delays(parsed, found, statuses, points.parameters, len(parsed.states) + FURTHER_ROOTS)
    refuse_not_finite(parsed, status)
    found, perturbed = with_perturbations(parsed, found, points.parameters, Device())
    outputs, coefficients, minors = outputs_at(parsed, found, points.parameters), found.coefficients(), found.minors()
    delays = critical_delays(parsed, points, found.state, found.kind)

    def describe(i: int) -> dict[str, Any]:
        has_jacobian = not np.isnan(found.polynomial[0, i])
        return {
            "state": dict(zip(parsed.states, found.state[:, i].tolist(), strict=True)),
            "outputs": dict(zip(parsed.outputs, (outputs[:, i] + 0.0).tolist(), strict=True)),
            "eigenvalues": _whole_pairs(np.c_[found.real[:, i], found.imaginary[:, i]] + 0.0),
            "stable": as_truth(found.stable[i]),
            "perturbed": bool(perturbed[i]),
            "kind": Kind(found.kind[i]).words,
            "dimension": int(found.dimension[i]),
            "hurwitz": {
                "coefficients": [1.0, *(coefficients[:, i] + 0.0).tolist()] if has_jacobian else [],
                "minors": minors[:, i].tolist() if has_jacobian else [],
                "stable": as_truth(found.hurwitz[i]),
            },
            **({"delays": delays[i]} if parsed.lags else {}),
        }

    content = {
        "model": parsed.name,
        "parameters": dict(parsed.parameters),
        "domain": parsed.domain,
        "bounds": {state: list(parsed.bounds[state]) for state in parsed.states},
        **({"delays": lengths_of_delays(parsed)} if parsed.lags else {}),
        "status": Status(status).name.lower(),
        "regime": regime.words(int(regimes(found, 1)[0]) if status == Status.OK else regime.UNDECIDED, parsed.states),
        "equilibria": [describe(i) for i in np.argsort(found.stable != STABLE, kind="stable")],
    }
    return EquilibriaResult(content)


def _whole_pairs(roots: np.ndarray) -> list[list[float]]:
    """Without the places that hold no root, or a last root whose conjugate found no place."""
    roots = roots[~np.isnan(roots[:, 0])]
    lone = len(roots) and roots[-1, 1] > 0 and (roots[:, 1] > 0).sum() > (roots[:, 1] < 0).sum()
    return (roots[:-1] if lone else roots).tolist()
