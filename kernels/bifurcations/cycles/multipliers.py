"""The Floquet multipliers of a cycle, as logarithms, since those of a long cycle overflow."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float
from numpy.polynomial import legendre

from .flow import NEGLIGIBLE
from .orbit import DEGREE, GAUSS, GAUSS_WEIGHTS, Orbit, Scheme

# Gauss's points would let a very fast decay pass for a slow one. Radau's do not.
RADAU = Scheme((legendre.legroots([0] * (DEGREE - 1) + [-1, 1]).real + 1) / 2)
REACH = 3.0  # the fastest rate times the longest step of the variational equations
MOST_PARTS = 600
ASTRAY = 1e-3  # radians: if a step takes the flow's direction further from the flow, the multipliers are not known
OVERSHADOWED = 25.0  # under a multiplier with this logarithm, rounding hides those near the unit circle
INVADING = 1e-9  # of an eigenvector's largest entry


class Multipliers(NamedTuple):
    """Without the trivial one, and NaN if they are not known."""

    own: Complex[np.ndarray, " mode"]  # of the states that are present
    invasion: Float[np.ndarray, " absent"]  # the moduli for the absent states, in falling order
    invaders: Bool[np.ndarray, "absent variable"]  # the states that grow with each of those

    @property
    def growth(self) -> float:
        """The logarithm of the largest modulus."""
        return float(np.r_[np.real(self.own), self.invasion].max(initial=-np.inf))

    def tests(self) -> np.ndarray:
        """These change sign with a multiplier at 1, one at -1, a pair on the unit circle, and each invasion."""
        own = self.own if np.real(self.own).max(initial=0) < OVERSHADOWED or len(self.own) == 1 else np.nan * self.own
        pairs = (own[:, None] + own)[np.triu_indices(len(own), 1)]
        products = [np.prod(_beyond_one(logs)).real for logs in (own, own + 1j * np.pi, pairs)]
        return np.r_[products, np.tanh(self.invasion / 2)]


def _beyond_one(logs: np.ndarray) -> np.ndarray:
    """(m - 1)/(|m| + 1) for each multiplier m."""
    bounded = np.exp(np.clip(np.real(logs), -50, 50) + 1j * np.imag(logs))
    return (bounded - 1) / (abs(bounded) + 1)


def multipliers(orbit: Orbit, sizes: Float[np.ndarray, " coordinate"]) -> Multipliers:
    with np.errstate(all="ignore"):
        return Multipliers(_own(orbit, sizes), *_invasion(orbit))


def _saltation(orbit: Orbit, j: int) -> np.ndarray:
    """What the event at the end of an interval does to a small displacement."""
    mesh, chart, end, moving = orbit.mesh, orbit.mesh.chart, orbit.ends[j], orbit.moving
    following = (j + 1) % len(mesh.guards)
    before, after = chart.rates(np.array([end, orbit.values[following, 0]]), moving, mesh.modes[[j, following]])
    jump, normal = (
        chart.jump(end, moving, mesh.modes[j], mesh.fired[j]).by_state,
        chart.guard(end, moving, mesh.modes[j], mesh.guards[j]).by_state,
    )
    return jump + np.outer(after - jump @ before, normal) / (normal @ before)


class _Steps(NamedTuple):
    """The intervals, cut into steps that are short enough for the variational equations."""

    interval: np.ndarray
    lengths: np.ndarray
    values: Float[np.ndarray, "step node coordinate"]
    modes: np.ndarray  # for each point of collocation

    @classmethod
    def of(cls, orbit: Orbit, jacobians: np.ndarray) -> "_Steps":
        fastest = np.sqrt(abs(jacobians * jacobians.swapaxes(2, 3)).max(axis=(1, 2, 3)))
        wanted = np.nan_to_num(fastest * orbit.lengths / REACH).clip(1, MOST_PARTS)
        parts = np.ceil(wanted * min(1, MOST_PARTS / wanted.sum())).astype(int)
        interval = np.repeat(np.arange(len(parts)), parts)
        rank = np.arange(len(interval)) - (np.cumsum(parts) - parts)[interval]
        values = GAUSS.values_at((rank[:, None] + RADAU.nodes) / parts[interval, None]) @ orbit.values[interval]
        return cls(
            interval, (orbit.lengths / parts)[interval], values, np.repeat(orbit.mesh.modes[interval], DEGREE, 0)
        )

    def transfers(self, jacobians: np.ndarray, events: dict[int, np.ndarray]) -> Float[np.ndarray, "step row column"]:
        size = jacobians.shape[-1]
        stages = RADAU.stage_matrices(self.lengths[:, None, None, None] * jacobians.reshape(-1, DEGREE, size, size))
        matrices = np.linalg.solve(stages, np.kron(-RADAU.slopes[:, :1], np.eye(size)))[:, -size:]
        for j, jump in events.items():
            last = np.searchsorted(self.interval, j, "right") - 1
            matrices[last] = jump @ matrices[last]
        return matrices


def _spectrum(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The logarithms of the eigenvalues of a product, and its eigenvectors. The first matrix acts first."""
    size, shift = matrices.shape[1], 0.0
    while len(matrices) > 1:
        matrices = np.r_[matrices[1::2] @ matrices[:-1:2], matrices[len(matrices) // 2 * 2 :]]
        largest = abs(matrices).max(axis=(1, 2), keepdims=True) + np.finfo(float).tiny
        matrices, shift = matrices / largest, shift + np.log(largest).sum()
    if not np.isfinite(matrices).all():
        return np.full(size, complex(np.nan)), np.eye(size)
    values, vectors = np.linalg.eig(matrices[0])
    return np.log(values + 0j) + shift, vectors


def _own(orbit: Orbit, sizes: np.ndarray) -> np.ndarray:
    mesh, chart, (count, _, size) = orbit.mesh, orbit.mesh.chart, orbit.values.shape
    if size == 1:
        return np.empty(0, complex)
    events = {j: _saltation(orbit, j) for j in mesh.events}
    field = chart.field(np.concatenate(orbit.values[:, 1:]), orbit.moving, np.repeat(mesh.modes, DEGREE, axis=0))
    jacobians = field.by_state.reshape(count, DEGREE, size, size)
    if size == 2:  # by Liouville's formula, which holds however stiff the cycle is
        divergence = orbit.lengths @ np.trace(jacobians, axis1=2, axis2=3) @ GAUSS_WEIGHTS
        return np.array([divergence + sum(np.log(np.linalg.det(jump) + 0j) for jump in events.values())], complex)
    steps = _Steps.of(orbit, jacobians)
    jacobians = chart.field(np.concatenate(steps.values[:, 1:]), orbit.moving, steps.modes).by_state
    units = np.where(chart.logged, 1, sizes)
    matrices = steps.transfers(jacobians, events) * units / units[:, None]
    if mesh.multiple:
        return _spectrum(matrices[:, :-1, :-1])[0]

    # The trivial multiplier is taken out at every step, by a reflection that makes the flow's direction the first axis.
    mirror = chart.rates(steps.values[:, 0], orbit.moving, steps.modes[::DEGREE]) / units
    mirror[:, 0] += np.copysign(np.linalg.norm(mirror, axis=1), mirror[:, 0])
    mirror /= np.linalg.norm(mirror, axis=1, keepdims=True)
    frames = np.eye(size) - 2 * mirror[:, :, None] * mirror[:, None]
    matrices = np.roll(frames, -1, axis=0) @ matrices @ frames
    if (abs(matrices[:, 1:, 0]).max(axis=1) > ASTRAY * abs(matrices).max(axis=(1, 2))).any():
        return np.full(size - 1, complex(np.nan))
    return _spectrum(matrices[:, 1:, 1:])[0]


def _invasion(orbit: Orbit) -> tuple[np.ndarray, np.ndarray]:
    mesh, flow = orbit.mesh, orbit.mesh.chart.flow
    absent, count = np.flatnonzero(~mesh.chart.present), len(mesh.guards)
    invaders = np.zeros((len(absent), len(flow.variables)), bool)
    if not len(absent):
        return np.empty(0), invaders

    def block(fired: int, z: np.ndarray, modes: np.ndarray) -> np.ndarray:
        program = flow.jump(fired) if fired else flow.field
        return flow.linearised(program, mesh.chart.states(z), orbit.moving, modes).by_state[:, absent][:, :, absent]

    jacobians = block(0, np.concatenate(orbit.values[:, 1:]), np.repeat(mesh.modes, DEGREE, axis=0))
    jumps = {j: block(mesh.fired[j], orbit.ends[[j]], mesh.modes[[j]])[0] for j in mesh.events if mesh.fired[j]}
    links = abs(np.array([*jacobians, *jumps.values()])).max(axis=0) > NEGLIGIBLE
    jacobians = jacobians.reshape(count, DEGREE, *links.shape)
    if (links & ~np.eye(len(absent), dtype=bool)).any():
        steps = _Steps.of(orbit, jacobians)
        logs, vectors = _spectrum(steps.transfers(block(0, np.concatenate(steps.values[:, 1:]), steps.modes), jumps))
    else:
        logs, vectors = np.einsum("j,k,jkii->i", orbit.lengths, GAUSS_WEIGHTS, jacobians), np.eye(len(absent))
        logs = logs + sum(np.log(abs(np.diag(jump))) for jump in jumps.values())
    order = np.argsort(-np.real(logs))
    invaders[:, absent] = (abs(vectors) > INVADING * abs(vectors).max(axis=0)).T[order]
    return np.real(logs)[order], invaders
