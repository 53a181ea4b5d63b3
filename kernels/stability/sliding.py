"""Equilibria on a jump of the equations, by Filippov's rule: some mixture of the rates on its two sides is zero.

They are roots of a larger system, in which each jump has its share of the mixture as a further unknown. A jump's own
equation says that the state lies on it, or else holds its share at 0 or 1. Which of these holds is a parameter.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ...models.expressions.algebra import add, mul, simplified, sub, where, without_delays
from ...models.expressions.calculus import derivative
from ...models.expressions.evaluation import evaluate
from ...models.expressions.tree import ONE, ZERO, Node, call, name, names_in
from ...models.parsed import ParsedModel
from ..backends.device import Device
from ..equilibria.finding import Equilibria
from ..equilibria.pieces import Switch, split_into_pieces
from ..equilibria.roots import find_roots
from ..equilibria.screening import Candidates, tolerance
from ..equilibria.system import scale_hint
from ..numerics import interpreter
from ..numerics.records import joined
from ..numerics.rounding import EPSILON, with_sizes
from .kinds import NOT_STABLE, STABLE, UNDECIDED, Kind
from .verdicts import Verdicts, matrix_verdict_kernel

OFF, ON, SLIDING = range(3)
MOST_POSITIONS = 256  # beyond this many combinations, sliding along several jumps at once is not looked for
TANGENT = 1e-9  # of the size of its terms: a smaller push across a switch counts as none
STEP_ACROSS = 1e-7  # relative


class Jumps(NamedTuple):
    rates: tuple[Node, ...]  # mixed by the shares
    gaps: tuple[Node, ...]

    @property
    def shares(self) -> list[str]:
        return [f"#share{k}" for k in range(len(self.gaps))]


def jumps_of(model: ParsedModel) -> Jumps:
    return _jumps(model.rates, model.states)


@lru_cache(maxsize=32)
def _jumps(rates: tuple[Node, ...], states: tuple[str, ...]) -> Jumps:
    smooth, switches = split_into_pieces(without_delays(rates), states)
    gaps: list[Node] = []
    positions: dict[Node, Node] = {}
    surfaces: list[Switch] = []
    for switch in switches:
        (gap,) = simplified([switch.gap], positions)
        sides = [_orientation(switch.gap, other.gap, states) for other in surfaces]
        if not switch.continuous and not any(sides):
            surfaces, gaps, sides = [*surfaces, switch], [*gaps, gap], [*sides, 1]
        share = name(f"#share{np.argmax(np.abs([*sides, 0]))}")
        own = call("ge" if switch.on_tie else "gt", gap, ZERO)
        positions[name(switch.selector)] = share if 1 in sides else sub(ONE, share) if -1 in sides else own
    mixed = simplified(smooth, positions)
    for share in map(name, Jumps((), tuple(gaps)).shares):
        sides = zip(mixed, simplified(mixed, {share: ZERO}), simplified(mixed, {share: ONE}), strict=True)
        mixed = [
            add(off, mul(share, sub(on, off))) if share.label in names_in([own]) else own for own, off, on in sides
        ]
    return Jumps(tuple(mixed), tuple(gaps))


def _orientation(gap: Node, other: Node, states: Sequence[str]) -> int:
    """1 or -1 if the two are in proportion, as N - T and 1 - N/T are, and so mark one surface. Otherwise 0."""
    random = np.random.default_rng(0)
    values = {x: random.uniform(0.5, 2, (4, 8 if x in states else 1)) for x in sorted(names_in([gap, other]))}
    (ratio,) = evaluate([call("div", gap, other)], values, np)
    ratio = np.broadcast_to(ratio, (4, 8))
    constant = np.isfinite(ratio).all() and np.allclose(ratio, ratio[:, :1], rtol=1e-10, atol=0)
    return int(np.sign(ratio[0, 0])) if constant and np.ptp(np.sign(ratio)) == 0 else 0


def sliding_model(model: ParsedModel) -> tuple[ParsedModel, Int[np.ndarray, "case jump"], bool]:
    """The larger system, the positions of the jumps to solve it for, and whether those are all that there are."""
    jumps = jumps_of(model)
    labels = [f"#position{k}" for k in range(len(jumps.gaps))]
    conditions = [
        where(call("gt", name(label), ONE), gap, sub(name(share), name(label)))
        for label, gap, share in zip(labels, jumps.gaps, jumps.shares, strict=True)
    ]
    larger = replace(
        model,
        states=(*model.states, *jumps.shares),
        rates=(*jumps.rates, *conditions),
        parameters={**model.parameters, **dict.fromkeys(labels, float(SLIDING))},
        initial={**model.initial, **dict.fromkeys(jumps.shares, 0.5)},
        bounds={**model.bounds, **dict.fromkeys(jumps.shares, (0.0, 1.0))},
    )
    positions = np.array(list(product(range(3), repeat=len(labels))))
    count = (positions == SLIDING).sum(axis=1)
    possible = (count > 0) & (count <= len(model.states))
    chosen = possible if possible.sum() <= MOST_POSITIONS else count == 1
    return larger, positions[chosen], bool((chosen == possible).all())


def with_positions(parameters: np.ndarray, positions: np.ndarray) -> Float[np.ndarray, "point*case parameter"]:
    return np.c_[parameters.repeat(len(positions), axis=0), np.tile(positions, (len(parameters), 1))]


def sliding_equilibria(
    model: ParsedModel, parameters: Float[np.ndarray, "point parameter"], effort: int, device: Device
) -> tuple[Equilibria, Float[np.ndarray, "state root"], Bool[np.ndarray, " point"]]:
    """The equilibria in no order, their errors, and the points that are proved to have no others."""
    (larger, positions, exhaustive), n = sliding_model(model), len(model.states)
    rows, jumps = with_positions(parameters, positions), jumps_of(model)
    roots, _, complete = find_roots(larger, rows, effort, device)
    values = dict(
        zip((*larger.states, *larger.parameters), (*roots.state.astype(float), *rows[roots.point].T), strict=True)
    )
    position, slack = positions[roots.point % len(positions)].T, tolerance(roots.error)

    def table(trees: Sequence[Node]) -> np.ndarray:
        """Their values and their sizes."""
        return np.array([np.broadcast_arrays(*pair, slack)[:2] for pair in with_sizes(trees, values)]).swapaxes(0, 1)

    gap, size = table(jumps.gaps)
    trees = [*jumps.rates, *jumps.gaps]
    slopes, sizes = (part.T for part in np.stack([table(derivative(trees, x)) for x in larger.states], 1))
    in_force = (position == SLIDING) | (np.where(position == ON, gap, -gap) >= -slack * size)
    # Where the two sides agree there is only a kink, and the root is one of the pieces' own.
    differs = (abs(slopes[:, :n, n:]) > (TANGENT + slack[:, None, None]) * sizes[:, :n, n:]).any(axis=1).T
    valid = (in_force & (differs | (position != SLIDING))).all(axis=0)

    hint, parts, errors = scale_hint(model), [], []
    for case, own in enumerate(positions == SLIDING):
        which = np.flatnonzero(valid & (roots.point % len(positions) == case))
        kept = np.flatnonzero(np.r_[np.ones(n, bool), own])
        chosen = roots.take(which)
        share, chosen = chosen.state[n:], chosen._replace(point=chosen.point // len(positions), state=chosen.state[:n])
        # With a share of 0 or 1 it is an ordinary equilibrium that just touches the switch.
        touching = (np.minimum(share, 1 - share)[own] <= slack[which]).any(axis=0)
        scale = np.where(chosen.state == 0, hint[:, None], abs(chosen.state)).T
        units = np.c_[scale, np.ones((len(which), own.sum()))]
        matrix, size = (
            part[np.ix_(which, kept, kept)] * units[:, None] / units[:, :, None] for part in (slopes, sizes)
        )
        found = _judged(
            chosen._replace(kinked=chosen.kinked | touching),
            matrix,
            size * (1 + slack[which, None, None] / EPSILON / 32),
            device,
        )
        normals = np.nan_to_num(slopes[which, n:, :n] * scale[:, None]) * own[:, None]
        across = (
            STEP_ACROSS * scale[:, None] * np.linalg.pinv(normals / (abs(normals).max(2, keepdims=True) + 1e-300)).mT
        )
        parts.append(found._replace(shares=np.where(own[:, None], share, np.nan), across=np.moveaxis(across, 0, -1)))
        errors.append(chosen.error[:n])
    return joined(parts), joined(errors), np.asarray(complete.reshape(len(parameters), -1).all(axis=1)) & exhaustive


def _judged(roots: Candidates, matrix: np.ndarray, size: np.ndarray, device: Device) -> Equilibria:
    """From the slopes of the rates and then of the gaps, by the states and then by the shares, for each root."""
    n, count = roots.state.shape
    m, finite = matrix.shape[1] - n, np.asarray(np.isfinite(matrix).all(axis=(1, 2)))
    matrix, size = (np.where(finite[:, None, None], array, 0) for array in (matrix, size))
    slopes, jump, normal = matrix[:, :n, :n], matrix[:, :n, n:], matrix[:, n:, :n]
    push = normal @ jump  # how each share changes the motion across each switch
    push = np.where(abs(push) > TANGENT * (abs(normal) @ abs(jump)), push, 0)
    diagonal = np.diagonal(push, axis1=1, axis2=2)
    regular = (diagonal != 0).all(axis=1) & (abs(np.linalg.det(push)) > TANGENT * abs(diagonal.prod(axis=1)))
    push[~regular] = np.eye(m)

    dtype = roots.state.dtype
    blank, codes = np.full((n, count), np.nan, dtype), np.full(count, STABLE, np.int8)
    fields = [
        blank,
        blank,
        np.ones(count, dtype),
        blank,
        blank,
        codes,
        codes,
        codes * 0 + np.int8(Kind.STABLE_NODE),
        codes,
    ]
    fields = [array.copy() for array in fields]
    if count and n > m:
        along = np.linalg.svd(normal)[2][:, m:]
        projection = np.eye(n) - jump @ np.linalg.solve(push, normal)
        reduced = along @ projection @ slopes @ along.mT
        reduced_size = abs(along) @ (np.eye(n) + abs(projection)) @ size[:, :n, :n] @ abs(along.mT)
        results = interpreter.run(
            matrix_verdict_kernel(n - m), [np.moveaxis(a, 0, -1) for a in (reduced, reduced_size)], [], device
        )
        for field, result in zip(fields, results, strict=True):
            field[: len(result)] = result
    found = Equilibria.of(roots._replace(kinked=roots.kinked | ~regular), Verdicts(*fields))

    # Each switch decides for itself whether it attracts, if its own push outweighs those of the others.
    others = abs(push / np.where(regular[:, None], diagonal, 1)[:, :, None]) * (1 - np.eye(m))
    decided = (abs(np.linalg.eigvals(others)).max(axis=1, initial=0) < 1) & (found.kind < Kind.NON_ISOLATED)
    repels, attracts = decided & (diagonal > 0).any(axis=1), decided & (diagonal < 0).any(axis=1)
    decays, grows = attracts | (found.real < 0).any(axis=0), repels | (found.real > 0).any(axis=0)
    hyperbolic = decided & (found.kind != Kind.NON_HYPERBOLIC)
    found.kind[hyperbolic & repels & (n == m)] = Kind.UNSTABLE_NODE
    found.kind[hyperbolic & decays & grows] = Kind.SADDLE
    for verdict in (found.stable, found.hurwitz):
        verdict[repels], verdict[~decided & (verdict == STABLE)] = NOT_STABLE, UNDECIDED
    return found
