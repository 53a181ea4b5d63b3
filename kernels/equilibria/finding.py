"""From the roots of the rates to classified equilibria. `stability.equilibria` builds on this."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ...models.parsed import ParsedModel
from ..backends.device import Device
from ..numerics import interpreter
from ..numerics.records import taken
from ..stability.hurwitz import vanishing
from ..stability.kinds import UNDECIDED, Kind
from ..stability.verdicts import Verdicts, verdict_kernel
from .roots import Search
from .screening import Candidates, has_limit, in_order, on_edge_of_larger_set, piece_at
from .system import scale_hint, system_of


class Equilibria(NamedTuple):
    """In order of point, then of the number of states present, then of which those are, then of their values."""

    point: Int[np.ndarray, " root"]
    state: Float[np.ndarray, "state root"]
    dimension: Int[np.ndarray, " root"]  # of the set of equilibria that it stands for
    real: Float[np.ndarray, "mode root"]  # largest first
    imaginary: Float[np.ndarray, "mode root"]
    norm: Float[np.ndarray, " root"]
    polynomial: Float[np.ndarray, "order root"]  # of the Jacobian divided by `norm`
    routh: Float[np.ndarray, "order root"]  # likewise
    stable: Int[np.ndarray, " root"]
    hurwitz: Int[np.ndarray, " root"]
    kind: Int[np.ndarray, " root"]
    perturbed: Bool[np.ndarray, " root"]  # whether small perturbations gave the verdict
    # Only for a model with jumps: the weight of the side of each jump where its gap is positive, and a small step
    # towards that side. They are NaN and zero unless the equilibrium slides on that jump.
    shares: Float[np.ndarray, "jump root"] | None = None
    across: Float[np.ndarray, "jump state root"] | None = None

    @classmethod
    def of(cls, roots: Candidates, verdicts: Verdicts) -> "Equilibria":
        """Those that are singular or not isolated lose their verdicts."""
        found = cls(roots.point, roots.state, roots.freedom, *verdicts[:-1], np.zeros(len(roots.point), bool))  # pyright: ignore
        singular = np.flatnonzero(roots.kinked | (found.kind == Kind.SINGULAR))
        for array in (found.real, found.imaginary, found.polynomial, found.routh):
            array[:, singular] = np.nan
        for which, kind in ((singular, Kind.SINGULAR), (np.flatnonzero(roots.freedom), Kind.NON_ISOLATED)):
            found.kind[which], found.stable[which], found.hurwitz[which] = kind, UNDECIDED, UNDECIDED
        return found

    @property
    def sliding(self) -> Bool[np.ndarray, " root"]:
        return np.zeros(len(self.point), bool) if self.shares is None else ~np.isnan(self.share)

    @property
    def share(self) -> Float[np.ndarray, " root"]:
        """That of the jump on which each slides, or the greatest if there are several. NaN for the others."""
        return np.full(len(self.point), np.nan) if self.shares is None else np.fmax.reduce(self.shares)

    def take(self, which: np.ndarray) -> "Equilibria":
        return taken(self, which)

    def coefficients(self) -> Float[np.ndarray, "order root"]:
        """Those of the characteristic polynomial, after its leading 1."""
        with np.errstate(all="ignore"):
            return self.polynomial * np.cumprod(np.broadcast_to(self.norm, self.routh.shape), axis=0, dtype=float)

    def minors(self) -> Float[np.ndarray, "order root"]:
        with np.errstate(all="ignore"):
            scales = np.cumprod(np.broadcast_to(self.norm, self.routh.shape), axis=0, dtype=float)
            vanishes = abs(np.cumprod(self.routh, axis=0, dtype=float)) < vanishing(self.routh.dtype) ** 0.75
            stood_in = np.cumsum(self.routh == vanishing(self.routh.dtype), axis=0) > 0
            return np.where(vanishes & stood_in, 0.0, np.cumprod(self.routh * scales, axis=0))


def compile_verdicts_ahead(model: ParsedModel, device: Device) -> None:
    """Beside the kernels of the search."""
    system = system_of(model)
    coefficients, state = np.zeros((len(system.coefficients), 1)), np.zeros((len(system.states), 1))
    verdict_kernel(system).compile_ahead([coefficients, state, state], [], device)


def classified(
    model: ParsedModel, parameters: np.ndarray, found: Search, own: slice | list[int], device: Device
) -> Equilibria:
    """The roots, judged as equilibria of the model. Its states are the rows `own` of theirs."""
    system, hint, roots, table = system_of(model), scale_hint(model), found.roots, found.table
    state, piece = roots.state[own], roots.piece
    if not len(roots.point):
        row, codes = state[0], np.empty(0, np.int8)
        return Equilibria.of(roots, Verdicts(state, state, row, state, state, codes, codes, codes, codes))  # pyright: ignore
    if system is not found.system:
        table = system.coefficient_table(np.ascontiguousarray(parameters.T, float))
        piece = piece_at(system, list(parameters[roots.point].T), state, hint)
    coefficients = table.reshape(len(table), -1).take(piece * len(parameters) + roots.point, axis=1)
    verdicts = interpreter.run(verdict_kernel(system), [coefficients, state, roots.error[own]], [], device)
    undefined = np.flatnonzero(verdicts.kind == Kind.SINGULAR)
    equilibria = Equilibria.of(roots, verdicts)

    # The kernel met the roots face by face, so that the lanes of a block had like matrices. Only now are they sorted.
    order = in_order(roots)
    if roots.freedom.any():
        n_neutral = np.where(np.isnan(equilibria.real[0]), 0, verdicts.n_neutral)
        order = order[~on_edge_of_larger_set(roots.take(order), n_neutral[order])]
    if len(undefined):
        balanced = np.ones(len(roots.point), bool)
        balanced[undefined] = has_limit(system, state[:, undefined], coefficients[:, undefined], hint)
        order = order[balanced[order]]
    return equilibria.take(order)
