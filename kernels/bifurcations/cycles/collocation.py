"""Newton's method on the collocation equations of a closed orbit.

The length of every interval is an unknown. Each mesh point could then slide along the orbit, so each gets one more
equation: the guard of its event, or else that the change be the smallest that such sliding allows. That replaces the
usual phase condition, and lets the mesh travel with the fast parts of a relaxation cycle, however far they move.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from ...numerics.newton import newton
from ..metric import Metric
from .flow import Chart
from .orbit import DEGREE, GAUSS, MOST_INTERVALS, Orbit, demands, remeshed

# Lengths of a step, in the units of `Scale`.
TOLERANCE, NOISE = 1e-8, 1e-6
LONGEST_CORRECTION = 3.0  # a longer one is cut down to this
PARAMETER_UNIT = 0.3  # of that for equilibria, since a branch of cycles is drawn from its steps alone
DEPTH = 3.0  # a logarithm's unit grows by one for each fall of this much, so that deep troughs take few steps
# Of the demands on a mesh.
OVERTAXED, WASTEFUL = 1.2, 0.55
FAILED = 4.0
MOST_MESHES = 8


class Scale(NamedTuple):
    """The units in which orbits are compared."""

    sizes: Float[np.ndarray, " state"]  # that the states usually have
    parameters: Metric  # of the moving ones

    def of_states(self, chart: Chart) -> Float[np.ndarray, " coordinate"]:
        return np.r_[self.sizes, [1.0] * chart.flow.forced][chart.present]

    def of_parameters(self, moving: np.ndarray) -> np.ndarray:
        return PARAMETER_UNIT * self.parameters.units(moving)

    def of_values(self, orbit: Orbit) -> Float[np.ndarray, "interval coordinate"]:
        chart, starts = orbit.mesh.chart, orbit.values[:, 0]
        sizes = self.of_states(chart)
        level = np.maximum(starts.max(axis=0), np.log(sizes) - DEPTH)
        units = np.where(chart.logged, 1 + (level - starts) / DEPTH, np.maximum(np.ptp(starts, axis=0), sizes))
        if chart.flow.forced:
            units[:, -1] = orbit.period
        return units

    def scaled(self, orbit: Orbit, direction: Orbit) -> np.ndarray:
        """A direction's entries at the mesh points and then for the parameters, each in its unit."""
        at_points = np.c_[direction.values[:, 0] / self.of_values(orbit), direction.log_lengths]
        return np.r_[at_points.ravel(), direction.moving / self.of_parameters(orbit.moving)]

    def dot(self, orbit: Orbit, a: Orbit, b: Orbit) -> float:
        return float(_weights(orbit) * self.scaled(orbit, a) @ self.scaled(orbit, b))

    def normalised(self, orbit: Orbit, direction: Orbit) -> Orbit:
        return Orbit(direction.mesh, direction.vector / self.dot(orbit, direction, direction) ** 0.5)


def _weights(orbit: Orbit) -> np.ndarray:
    count, _, size = orbit.values.shape
    return np.r_[np.full(count * (size + 1), 1 / count), np.ones(len(orbit.moving))]


class Corrected(NamedTuple):
    orbit: Orbit
    tangents: list[Orbit]  # of unit length: each goes forward along one of the normals, and is across the others
    steps: int


class LinearSystem:
    """The equations at one orbit, without the values inside the intervals. Every change is across the `normals`."""

    def __init__(self, orbit: Orbit, scale: Scale, normals: Sequence[Orbit]) -> None:
        self.orbit, self.units, self.parameter_units = orbit, scale.of_values(orbit), scale.of_parameters(orbit.moving)
        count, _, size = orbit.values.shape
        self.inside = self._inside()
        own, following = self._junctions()
        # A junction has a row for each coordinate and one more, and columns for two intervals and the parameters.
        column_units = np.c_[self.units, np.ones(count)]
        blocks = np.concatenate(
            [
                own[:, :, : size + 1] * column_units[:, None],
                following * np.roll(column_units, -1, axis=0)[:, None],
                own[:, :, size + 1 : -1] * self.parameter_units,
            ],
            axis=2,
        )
        largest = abs(blocks).max(axis=2)
        self.residuals = (own[:, :, -1] / largest).ravel()
        index, total = np.arange(count * (size + 1)).reshape(count, -1), count * (size + 1) + len(normals)
        columns = np.c_[index, np.roll(index, -1, axis=0), np.tile(np.arange(index.size, total), (count, 1))]
        closing = np.array([_weights(orbit) * scale.scaled(orbit, normal) for normal in normals]).reshape(-1, total)
        entries = np.r_[(blocks / largest[:, :, None]).ravel(), closing.ravel()]
        rows = np.r_[np.repeat(index.ravel(), blocks.shape[2]), np.repeat(np.arange(index.size, total), total)]
        columns = np.r_[np.repeat(columns, size + 1, axis=0).ravel(), np.tile(np.arange(total), len(normals))]
        if not np.isfinite(entries).all():
            raise np.linalg.LinAlgError
        try:
            self._factors = splu(csc_array((entries, (rows, columns)), (total, total)), diag_pivot_thresh=0.5)
        except RuntimeError as singular:
            raise np.linalg.LinAlgError from singular

    def _inside(self) -> Float[np.ndarray, "interval node coordinate cause"]:
        """How each value changes with its interval's start and length, with the parameters, and by the residual."""
        orbit, (count, _, size) = self.orbit, self.orbit.values.shape
        modes = np.repeat(orbit.mesh.modes, DEGREE, axis=0)
        field = orbit.mesh.chart.field(orbit.values[:, 1:].reshape(-1, size), orbit.moving, modes)
        rates, jacobians, by_parameter = (
            orbit.lengths[:, None, None, None] * part.reshape(count, DEGREE, size, part.size // field.value.size)
            for part in field
        )
        by_start = np.broadcast_to(-GAUSS.slopes[:, :1, None] * np.eye(size), jacobians.shape)
        defects = rates - (GAUSS.slopes @ (orbit.values - orbit.values[:, :1]))[..., None]
        causes = np.concatenate([by_start, rates, by_parameter, defects], axis=3)
        changes = np.linalg.solve(GAUSS.stage_matrices(jacobians), causes.reshape(count, DEGREE * size, -1))
        at_start = np.broadcast_to(np.eye(size, causes.shape[3]), (count, 1, size, causes.shape[3]))
        return np.concatenate([at_start, changes.reshape(causes.shape)], axis=1)

    def _junctions(self) -> tuple[np.ndarray, np.ndarray]:
        """The equations at the end of each interval: by its own causes, and by the next one's start and length."""
        orbit, mesh, (count, _, size) = self.orbit, self.orbit.mesh, self.orbit.values.shape
        own, following = np.zeros((count, size + 1, self.inside.shape[3])), np.zeros((count, size + 1, size + 1))
        own[:, :size], ends = np.einsum("k,jkdc->jdc", GAUSS.end, self.inside), orbit.ends
        following[:, :size, :size] = -np.eye(size)
        own[:, size, size], following[:, size, size] = 1 / orbit.lengths, -1 / np.roll(orbit.lengths, -1)
        following[:, size, :size] = np.roll(orbit.start_slopes / self.units**2, -1, axis=0)
        for j in mesh.events:
            guard = mesh.chart.guard(ends[j], orbit.moving, mesh.modes[j], mesh.guards[j])
            own[j, size], following[j, size] = guard.by_state @ own[j, :size], 0
            own[j, size, size + 1 :] += np.r_[guard.by_parameter, guard.value]
            if mesh.fired[j]:
                ends[j], by_state, by_parameter = mesh.chart.jump(ends[j], orbit.moving, mesh.modes[j], mesh.fired[j])
                own[j, :size] = by_state @ own[j, :size]
                own[j, :size, size + 1 : -1] += by_parameter
        if mesh.multiple:
            period, slopes = mesh.chart.flow.forcing_period(orbit.moving)
            ends[-1, -1] -= mesh.multiple * period
            own[-1, size - 1, size + 1 : -1] -= mesh.multiple * slopes
        own[:, :size, -1] += ends - np.roll(orbit.values[:, 0], -1, axis=0)
        return own, following

    def solve(self, right: np.ndarray, correcting: bool = False) -> tuple[Orbit, float]:
        """The change for a right-hand side, and its largest entry in their units."""
        scaled, (count, _, size) = self._factors.solve(right), self.orbit.values.shape
        at_points, moving = scaled[: count * (size + 1)].reshape(count, -1), scaled[count * (size + 1) :]
        moving = moving * self.parameter_units
        causes = np.c_[
            at_points[:, :size] * self.units, at_points[:, size], np.tile(np.r_[moving, correcting], (count, 1))
        ]
        values = np.einsum("jkdc,jc->jkd", self.inside, causes)
        largest = np.maximum(abs(scaled).max(), abs(values / self.units[:, None]).max())
        return Orbit.of(self.orbit.mesh, values, at_points[:, size], moving), float(largest)


def correct(guess: Orbit, scale: Scale, normals: Sequence[Orbit], most_steps: int = 8) -> Corrected | None:
    """The orbit on the planes through the guess, which need one normal for each moving parameter."""
    systems: list[LinearSystem] = []

    def step(vectors: np.ndarray, _: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        systems.append(system := LinearSystem(Orbit(guess.mesh, vectors[0]), scale, normals))
        change, length = system.solve(np.r_[-system.residuals, np.zeros(len(normals))], correcting=True)
        stretch = abs(change.log_lengths).max()
        return vectors + change.vector / max(1, stretch, length / LONGEST_CORRECTION), np.array([length])

    try:
        found = newton(
            step,
            guess.vector[None],
            tolerance=TOLERANCE,
            max_steps=most_steps,
            noise=NOISE,
            max_stalled=most_steps // 4,
        )
    except np.linalg.LinAlgError:
        return None
    if not found.converged[0]:
        return None
    orbit, last = Orbit(guess.mesh, found.x[0]), systems[-1]
    forward = (last.solve(np.r_[0 * last.residuals, unit])[0] for unit in np.eye(len(normals)))
    return Corrected(orbit, [scale.normalised(orbit, tangent) for tangent in forward], len(systems))


def adapted(found: Corrected | None, scale: Scale, normals: Sequence[Orbit]) -> Corrected | None:
    """The same cycle on a mesh that meets the tolerance, or None if there is no such mesh."""
    for attempt in range(MOST_MESHES):
        if found is None:
            return None
        parts = demands(found.orbit, scale.of_states(found.orbit.mesh.chart))
        wasteful = attempt == 0 and parts.sum() < WASTEFUL * (len(parts) - len(found.orbit.mesh.events))
        if parts.max() < OVERTAXED and not wasteful:
            return found
        if (len(parts) >= MOST_INTERVALS and parts.mean() > 1) or attempt == MOST_MESHES - 1:
            return found if parts.max() < FAILED else None
        guess, *normals = remeshed(found.orbit, parts, *normals)
        found = correct(guess, scale, normals, most_steps=12)
    return None


def holding(orbit: Orbit, but: int | None = None) -> list[Orbit]:
    """The normals that hold the moving parameters still."""
    return [orbit.changing(moving=unit) for k, unit in enumerate(np.eye(len(orbit.moving))) if k != but]
