"""Every equilibrium of one parameter set."""

from functools import partial
from typing import Any, cast, overload

import numpy as np

from ...kernels.backends.device import Device
from ...kernels.stability.kinds import STABLE, Kind, as_truth
from ...kernels.status import Status
from ...models.files.loading import ModelSource, read_model
from ...models.parsed import ParsedModel
from ...models.results import regime
from ...models.structure.reduction import structure_of
from ...models.values import finite_number
from ..delays.batch import critical_delays, lengths_of_delays
from ..formulas.report import TIME_LIMIT, derive_formulas
from ..formulas.text import Formulas
from ..options import build_options, given_among, keywords_checked
from ..parameter_sets import check_delays_and_pulses, default_points
from .batch import SearchOptions, check_has_equilibria, refuse_not_finite, regimes
from .text import EquilibriaOfModel, EquilibriaResult

FURTHER_ROOTS = 3  # a delay equation has infinitely many. This many more than its states are listed
SPARE_EFFORT, FEW_STATES = 4, 8  # one point of a small model can afford this many times the effort of each of a sweep's


@overload
def analyze(model: ModelSource, *, search_effort: int | None = None) -> EquilibriaOfModel: ...
@overload
def analyze(
    model: ModelSource,
    *,
    search_effort: int | None = None,
    symbolic: bool = False,
    latex: bool = False,
    time_limit: float | None = None,
) -> EquilibriaOfModel | Formulas: ...
@keywords_checked
def analyze(
    model: ModelSource,
    *,
    search_effort: int | None = None,
    symbolic: bool = False,
    latex: bool = False,
    time_limit: float | None = None,
) -> EquilibriaOfModel | Formulas:
    """Find every equilibrium at the model's own values, and say which are stable.

    Parameters
    ----------
    model : Model, str or path
        A model, a catalogue name or a model file. Its start sets any conserved total.
    search_effort : int, optional
        Multiplies the budget of the proof, and the starts of the search where there is no proof. The default is 1.
    symbolic : bool
        Give formulas in place of numbers: the Jacobian, the equilibria and the conditions for their stability.
    latex : bool
        Give those formulas in LaTeX.
    time_limit : float, optional
        Seconds to spend on the formulas. The default is 60.

    Returns
    -------
    dict
        What ``ecosweep analyze --json`` prints. It prints as the command's table. ``regime`` names the states present
        in each stable equilibrium, and ``complete`` says whether it is proved that none is missed. ``equilibria``
        lists the stable ones first, each with its ``state``, ``outputs``, ``eigenvalues``, ``kind``, ``stable`` (None
        if undecided) and ``hurwitz``. With a delay, ``eigenvalues`` are the rightmost characteristic roots, and
        ``delays`` gives the critical values.

    Examples
    --------
    >>> import ecosweep as es
    >>> result = es.analyze("leslie-gower-effort")
    >>> result["regime"], result["complete"], len(result["equilibria"])
    ('u+v+w', True, 6)
    """
    search = build_options(SearchOptions, given_among(locals(), SearchOptions))
    parsed, numerical = read_model(model), partial(_equilibria, effort=search.search_effort)
    if not (symbolic or latex):
        return numerical(parsed)
    seconds = TIME_LIMIT if time_limit is None else finite_number(time_limit, "time_limit")
    both = derive_formulas(parsed, numerical, seconds)
    return both.latex if latex else both.text


def _equilibria(parsed: ParsedModel, effort: int) -> EquilibriaOfModel:
    check_has_equilibria(parsed)
    points, structure = default_points(parsed), structure_of(parsed)
    check_delays_and_pulses(parsed, points)

    from ...kernels.stability.equilibria import equilibria_of, values_at

    reduced, effort = structure.reduced, effort * (SPARE_EFFORT if len(parsed.states) <= FEW_STATES else 1)
    n_roots = len(reduced.states) + FURTHER_ROOTS
    found, (status,), (complete,) = equilibria_of(
        parsed, *points, effort, Device(unoptimised=True), n_roots, perturb=True
    )
    refuse_not_finite(parsed, status)
    outputs = values_at(parsed, list(parsed.outputs.values()), found, points.parameters)
    coefficients, minors, sliding = found.coefficients(), found.minors(), found.sliding
    own = [parsed.states.index(state) for state in reduced.states]
    delays = critical_delays(reduced, default_points(reduced), found.state[own], found.kind)

    def describe(i: int) -> dict[str, Any]:
        order = np.count_nonzero(~np.isnan(found.polynomial[:, i])) if sliding[i] else len(reduced.states)
        has_jacobian = not np.isnan(found.polynomial[0, i])
        state = [None if np.isnan(value) else value for value in found.state[:, i].tolist()]
        return {
            "state": dict(zip(parsed.states, state, strict=True)),
            "outputs": dict(zip(parsed.outputs, (outputs[:, i] + 0.0).tolist(), strict=True)),
            "eigenvalues": _whole_pairs(np.c_[found.real[:, i], found.imaginary[:, i]] + 0.0),
            "stable": as_truth(found.stable[i]),
            "perturbed": bool(found.perturbed[i]),
            "kind": Kind(found.kind[i]).words,
            "dimension": int(found.dimension[i]),
            "hurwitz": {
                "coefficients": [1.0, *(coefficients[:order, i] + 0.0).tolist()] if has_jacobian else [],
                "minors": minors[:order, i].tolist() if has_jacobian else [],
                "stable": as_truth(found.hurwitz[i]),
            },
            **({"delays": delays[i]} if parsed.lags else {}),
            "sliding": bool(sliding[i]),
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
        "complete": bool(complete),
        "conserved": structure.conserved(),
        "counters": list(structure.counters),
    }
    return cast(EquilibriaOfModel, EquilibriaResult(content))


def _whole_pairs(roots: np.ndarray) -> list[list[float]]:
    """Without the places that hold no root, or a last root whose conjugate found no place."""
    roots = roots[~np.isnan(roots[:, 0])]
    lone = len(roots) and roots[-1, 1] > 0 and (roots[:, 1] > 0).sum() > (roots[:, 1] < 0).sum()
    return (roots[:-1] if lone else roots).tolist()
