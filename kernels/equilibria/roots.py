"""Every root of a model's rates, as a system of equations, and whether that is proved."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ...models.parsed import ParsedModel
from ..backends.device import Device
from ..status import Status
from .candidates import search_faces
from .fluxes import without_shared_fluxes
from .screening import Candidates, first_of_each, has_limit, in_order, in_their_pieces, on_pole, within_bounds
from .system import EquilibriumSystem, scale_hint, system_of


class Search(NamedTuple):
    roots: Candidates  # in no order
    status: Int[np.ndarray, " point"]
    complete: Bool[np.ndarray, " point"]  # whether it is proved that no root is missed
    system: EquilibriumSystem
    table: Float[np.ndarray, "column piece point"]


def find_roots(
    model: ParsedModel, parameters: Float[np.ndarray, "point parameter"], effort: int, device: Device
) -> tuple[Candidates, Int[np.ndarray, " point"], Bool[np.ndarray, " point"]]:
    """The roots in order, each point's status, and whether it is proved that the point has no others.

    The states are the unknowns, within their bounds, and their starts hint at their sizes. `effort` multiplies the
    proof's budget, and the starts of the search where there is no proof.
    """
    roots, status, complete, system, table = search(model, parameters, effort, device)
    roots = roots.take(in_order(roots))
    if any(term.factors or min(term.powers) < 0 for row in system.rows for term in row):
        kept = has_limit(system, roots.state, table[:, roots.piece, roots.point], scale_hint(model))
        roots = roots.take(kept)
    return roots, status, complete


def search(
    model: ParsedModel,
    parameters: Float[np.ndarray, "point parameter"],
    effort: int,
    device: Device,
    brief: bool = False,
) -> Search:
    """As `find_roots`, but a term counts as zero wherever a factor is, even if another is infinite."""
    system, hint = system_of(without_shared_fluxes(model)), scale_hint(model)
    columns = np.ascontiguousarray(parameters.T, float)
    table = system.coefficient_table(columns)
    usable = np.asarray((abs(table) <= np.finfo(device.precision).max).all(axis=(0, 1)))
    roots, complete, overflowed = search_faces(system, table, usable, hint, effort, device, brief)
    complete &= ~system.has_underflowed(columns, table, float(np.finfo(device.precision).tiny))
    if not complete.all():
        doubtful = np.flatnonzero(~complete[roots.point])
        own = roots.take(doubtful)
        real = np.ones(len(roots.point), bool)
        real[doubtful] = ~on_pole(system, own.state, table[:, own.piece, own.point], own.error)
        roots = roots.take(real)
    status = np.where(usable, np.where(overflowed, Status.SEARCH_INCOMPLETE, Status.OK), Status.NOT_FINITE)

    n_sets = np.bincount(roots.point[roots.freedom > 0], minlength=len(status))
    state, inside = within_bounds(system, roots.state, roots.error, np)
    if inside is not True:
        roots = roots._replace(state=state).take(np.flatnonzero(inside))
    if system.switches:
        roots = in_their_pieces(system, roots, columns, hint)
    # One point stands for a set of roots, and the set may reach into a region that this point lies outside.
    complete &= n_sets == np.bincount(roots.point[roots.freedom > 0], minlength=len(status))
    if system.switches:
        roots = roots.take(in_order(roots))
        roots = roots.take(first_of_each(roots))
    return Search(roots, status.astype(np.uint8), complete, system, table)
