"""The kernel of one point: its parameters, faces, search, proof, sorting, both classifiers and regime.

It is traced with one lane, so it may branch and index as ordinary code does. It finishes only a usual point: one whose
equilibria are proved complete, fit the slots, and are all isolated with a verdict from their eigenvalues.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ...models.expressions.evaluation import evaluate
from ...models.expressions.tree import Node
from ...models.results import regime
from ..backends.device import Device
from ..equilibria.candidates import FEW_ROOTS
from ..equilibria.counting import UNBOUNDED, most_roots
from ..equilibria.proof.branching import prove_face, whole_face
from ..equilibria.proof.rounds import DEPTH, FIRST_ROUND
from ..equilibria.screening import ORDERING_PRECISION, within_bounds
from ..equilibria.search import FaceRoots, search_face
from ..equilibria.system import EquilibriumSystem
from ..stability.kinds import STABLE, UNDECIDED, Kind
from ..stability.verdicts import classify
from ..status import Status
from .face_table import FaceTable
from .parameter_grid import parameters_at

FACE_CAPACITY = 8  # the proof stops at this many roots on one face, and leaves the point to the general method


class PointProblem(NamedTuple):
    system: EquilibriumSystem
    faces: FaceTable
    outputs: Sequence[Node]
    slots: int
    keep_eigenvalues: bool
    device: Device


class _PointRoots(NamedTuple):
    number: Int[Array, ""]
    state: Float[Array, "slot state"]
    error: Float[Array, "slot state"]
    usual: Bool[Array, ""]


def solve_point(
    problem: PointProblem,
    index: Int[Array, "1"],
    hint: Float[Array, " state"],
    effort: Int[Array, ""],
    layout: Int[Array, "3 parameter"],
    values: Float[Array, " value"],
) -> dict[str, Array]:
    """The variables of a store, under their names. The status of a point that is not usual is NOT_COMPUTED."""
    system, limits = problem.system, jnp.finfo(problem.device.precision)
    parameters = list(parameters_at(layout, values, index))
    coefficients = jnp.stack([jnp.broadcast_to(x, (1,)) for x in system.coefficients_at(parameters, 0, jnp)])
    in_range = (coefficients == 0) | (abs(coefficients) >= limits.tiny) & (abs(coefficients) <= limits.max)
    matches = (jnp.sign(coefficients[:, 0]).astype(np.int8) == problem.faces.patterns).all(axis=1)
    roots = _roots(problem, coefficients, jnp.argmax(matches), matches.any() & in_range.all(), hint, effort)
    results, usual = _classified(problem, parameters, coefficients.astype(limits.dtype), roots)
    results["status"] = jnp.where(usual, np.int8(Status.OK), np.int8(Status.NOT_COMPUTED))
    return {name: jnp.asarray(value)[..., None] for name, value in results.items()}


def _roots(
    problem: PointProblem, coefficients: Array, pattern: Array, usual: Array, hint: Array, effort: Array
) -> _PointRoots:
    system, table, dtype = problem.system, problem.faces, np.dtype(problem.device.precision)

    def bounds_for(k: int) -> Array:
        return jnp.concatenate(
            [
                most_roots(system, signs, table.patterns[k], coefficients, jnp)
                if rounds
                else jnp.full(1, UNBOUNDED, np.int32)
                for signs, rounds in zip(table.signs[k], table.rounds[k], strict=True)
            ]
        )

    bounds = lax.switch(pattern, [partial(bounds_for, k) for k in range(len(table.patterns))])

    def add_face(carry: tuple[Array, _PointRoots]) -> tuple[Array, _PointRoots]:
        k, roots = carry
        signs, rounds, starts = (
            jnp.asarray(a)[pattern, k][..., None] for a in (table.signs, table.rounds, table.starts)
        )
        face = _on_face(problem, coefficients, signs, rounds, starts * effort, bounds[k][None], hint)

        def add_root(j: Array, roots: _PointRoots) -> _PointRoots:
            error = face.error[j]
            state, inside = within_bounds(system, face.state[j], error, jnp)
            inside = jnp.all(inside)
            return _PointRoots(
                roots.number + inside,
                roots.state.at[roots.number].set(state[:, 0], mode="drop"),
                roots.error.at[roots.number].set(error[:, 0], mode="drop"),
                roots.usual & (face.freedom[j, 0] == 0) & (roots.number + inside <= problem.slots),
            )

        roots = roots._replace(usual=face.proved[0])
        return k + 1, lax.fori_loop(0, jnp.where(roots.usual, face.number[0], 0), add_root, roots)

    blank = jnp.zeros((problem.slots, len(system.states)), dtype)
    first, n_faces = _PointRoots(jnp.int32(0), blank, blank, usual), jnp.asarray(table.n_faces)[pattern]
    return lax.while_loop(lambda carry: carry[1].usual & (carry[0] < n_faces), add_face, (jnp.int32(0), first))[1]


def _on_face(
    problem: PointProblem, coefficients: Array, signs: Array, rounds: Array, starts: Array, bound: Array, hint: Array
) -> FaceRoots:
    """Searched if that is likely to close the face, and taken apart by the proof if it is still open."""
    system, device, dtype = problem.system, problem.device, np.dtype(problem.device.precision)
    capacity, easy = min(problem.slots + 1, FACE_CAPACITY), (rounds == 0) | (bound <= FEW_ROOTS)
    ceiling = abs(np.array(system.bounds)).max(axis=1)
    shared = hint.astype(dtype), jnp.asarray(ceiling).astype(dtype)
    # Asked for no root, the search makes no start.
    found = search_face(
        system, FEW_ROOTS, device, coefficients.astype(dtype), signs, rounds == 0, starts, bound * easy, *shared
    )

    def searched() -> FaceRoots:
        def padded(array: Array) -> Array:
            return jnp.pad(array, [(0, capacity - FEW_ROOTS)] + [(0, 0)] * (array.ndim - 1))

        return found._replace(state=padded(found.state), error=padded(found.error), freedom=padded(found.freedom))

    def proved() -> FaceRoots:
        box, most_boxes = whole_face(system, signs, jnp), jnp.full(1, FIRST_ROUND, np.int32)
        roots = prove_face(system, capacity, DEPTH, device, coefficients, signs, box, most_boxes, hint).roots
        state, limits = roots.state.astype(dtype), jnp.finfo(dtype)
        held = (roots.state == 0) | (abs(state) >= limits.tiny) & (abs(state) <= limits.max)
        held |= jnp.arange(capacity)[:, None, None] >= roots.number
        error = (roots.error + jnp.sign(roots.error) * limits.eps).astype(dtype)
        return roots._replace(state=state, error=error, proved=roots.proved & held.all())

    return lax.cond((easy & found.proved & (found.number <= FEW_ROOTS))[0], searched, proved)


def _place(roots: _PointRoots, k: Array) -> Array:
    """How many roots come before this one, in the order of `screening.in_order`."""

    def keys(state: Array) -> list[Array]:
        return [(state != 0).sum(), *(state == 0), *state.astype(ORDERING_PRECISION), *state]

    def count(j: Array, place: Array) -> Array:
        earlier = j < k
        for other, own in zip(reversed(keys(roots.state[j])), reversed(keys(roots.state[k])), strict=True):
            earlier = jnp.where(other == own, earlier, other < own)
        return place + earlier

    return lax.fori_loop(0, roots.number, count, jnp.int32(0))


def _classified(
    problem: PointProblem, parameters: list[Array], coefficients: Array, roots: _PointRoots
) -> tuple[dict[str, Any], Array]:
    system, n, dtype = problem.system, len(problem.system.states), coefficients.dtype

    def row(k: Array) -> dict[str, Array]:
        state = roots.state[k][:, None]
        verdicts = classify(system, coefficients, state, roots.error[k][:, None])
        found = {"equilibrium": state, "max_real": verdicts.real[0]}
        found |= {"stable": verdicts.stable, "hurwitz": verdicts.hurwitz, "kind": verdicts.kind}
        if problem.outputs:
            values = dict(zip((*system.parameters, *system.states), (*parameters, *state.astype(float)), strict=True))
            outputs = evaluate(problem.outputs, values | {"t": np.nan}, jnp)
            found["equilibrium_output"] = jnp.stack([jnp.broadcast_to(x, (1,)).astype(dtype) for x in outputs])
        if problem.keep_eigenvalues:
            found |= {"eigenvalue_real": verdicts.real, "eigenvalue_imag": verdicts.imaginary}
        return {name: value[..., 0] for name, value in found.items()}

    def add(k: Array, carry: tuple[dict[str, Array], Array, Array, Array]) -> tuple[Any, ...]:
        table, usual, n_stable, present = carry
        found, place = traced_row(k), _place(roots, k)
        is_stable = found["stable"] == STABLE
        return (
            {name: lax.dynamic_update_index_in_dim(table[name], value, place, 0) for name, value in found.items()},
            usual & (found["stable"] != UNDECIDED) & (found["kind"] != int(Kind.SINGULAR)),
            n_stable + is_stable,
            jnp.where(is_stable, ((found["equilibrium"] != 0) << np.arange(n)).sum(), present),
        )

    traced_row, fills = jax.jit(row), {"stable": UNDECIDED, "hurwitz": UNDECIDED, "kind": int(Kind.UNUSED)}
    shapes = traced_row.eval_shape(roots.number)
    blank = {name: jnp.full((problem.slots, *x.shape), fills.get(name, np.nan), x.dtype) for name, x in shapes.items()}
    first = blank, roots.usual, jnp.int16(0), jnp.int64(0)
    table, usual, n_stable, present = lax.fori_loop(0, jnp.where(roots.usual, roots.number, 0), add, first)
    # The code of a lone stable equilibrium. That of several needs long integers, so the host works it out.
    codes = regime.encode(np.arange(2**n)[:, None], np.ones((2**n, 1), bool), n)
    code = jnp.where(n_stable == 0, regime.NONE_STABLE, jnp.asarray(codes)[present])
    return table | {"n_equilibria": roots.number, "n_stable": n_stable, "regime": code}, usual
