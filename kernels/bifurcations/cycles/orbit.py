"""A closed orbit as one polynomial on each interval of a mesh, and the adaptation of that mesh."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.polynomial import legendre

from .flow import Chart

DEGREE = 6  # the values at the mesh points are of twice this order
TOLERANCE = 1e-8  # of a polynomial between its mesh points: in a logarithm, or of a state's range
DEFECT_TO_ERROR = 0.03  # the integral of a Legendre polynomial of that degree, at its largest
FEWEST_INTERVALS, MOST_INTERVALS = 10, 800
SPARE = 1.3  # intervals for each one that is needed, so that a mesh serves for several steps
COARSENING = 0.4  # a smaller share of an interval is never asked for
SAMPLES = np.linspace(0, 1, 25)  # of each interval
NO_EVENT = -1


class Scheme:
    """Polynomials on [0, 1], given by their values at 0 and at the points of collocation."""

    def __init__(self, points: np.ndarray) -> None:
        self.points, self.nodes = points, np.r_[0, points]
        self._to_legendre = np.linalg.inv(legendre.legvander(2 * self.nodes - 1, DEGREE))
        self.slopes, self.end = self.slopes_at(points), self.values_at(np.ones(1))[0]

    def values_at(self, places: np.ndarray) -> np.ndarray:
        return legendre.legvander(2 * places - 1, DEGREE) @ self._to_legendre

    def slopes_at(self, places: np.ndarray) -> np.ndarray:
        return legendre.legvander(2 * places - 1, DEGREE - 1) @ legendre.legder(self._to_legendre, scl=2)

    def stage_matrices(self, jacobians: Float[np.ndarray, "interval point row column"]) -> np.ndarray:
        """The slopes of each interval's equations by its values at the points, for Jacobians times its length."""
        count, _, size, _ = jacobians.shape
        matrix = np.tile(
            np.kron(self.slopes[:, 1:], np.eye(size)).reshape(DEGREE, size, DEGREE, size), (count, 1, 1, 1, 1)
        )
        matrix[:, range(DEGREE), :, range(DEGREE)] -= jacobians.swapaxes(0, 1)
        return matrix.reshape(count, DEGREE * size, DEGREE * size)


GAUSS = Scheme((legendre.leggauss(DEGREE)[0] + 1) / 2)
GAUSS_WEIGHTS = legendre.leggauss(DEGREE)[1] / 2
_END_SLOPES, _AT_SAMPLES = GAUSS.slopes_at(np.array([0.0, 1.0])), GAUSS.values_at(SAMPLES)


class Mesh(NamedTuple):
    """What stays the same while an orbit is corrected. An event comes at the end of its interval."""

    chart: Chart
    modes: Float[np.ndarray, "interval selector"]
    guards: Int[np.ndarray, " interval"]  # that is zero there, or NO_EVENT
    fired: Int[np.ndarray, " interval"]  # the pulses, as bits
    multiple: int  # of the forcing's period, or 0

    @property
    def events(self) -> list[int]:
        return np.flatnonzero(self.guards != NO_EVENT).tolist()


@dataclass(frozen=True, eq=False)
class Orbit:
    """A direction in the space of orbits is one too: a change of each entry of `vector`."""

    mesh: Mesh
    vector: np.ndarray  # the values, the logarithms of the intervals' lengths, and the moving parameters

    @classmethod
    def of(cls, mesh: Mesh, values: np.ndarray, log_lengths: np.ndarray, moving: np.ndarray) -> "Orbit":
        return cls(mesh, np.concatenate([values.ravel(), log_lengths, moving]))

    @cached_property
    def values(self) -> Float[np.ndarray, "interval node coordinate"]:
        shape = len(self.mesh.guards), DEGREE + 1, len(self.mesh.chart.logged)
        return self.vector[: np.prod(shape)].reshape(shape)

    @property
    def log_lengths(self) -> Float[np.ndarray, " interval"]:
        return self.vector[self.values.size : self.values.size + len(self.values)]

    @property
    def moving(self) -> Float[np.ndarray, " moving"]:
        return self.vector[self.values.size + len(self.values) :]

    @cached_property
    def lengths(self) -> Float[np.ndarray, " interval"]:
        return np.exp(self.log_lengths)

    @cached_property
    def times(self) -> Float[np.ndarray, " boundary"]:
        return np.r_[0, np.cumsum(self.lengths)]

    @property
    def period(self) -> float:
        return float(self.times[-1])

    @property
    def ends(self) -> Float[np.ndarray, "interval coordinate"]:
        """Of each interval, before any jump."""
        return GAUSS.end @ self.values

    @property
    def start_slopes(self) -> Float[np.ndarray, "interval coordinate"]:
        return _END_SLOPES[0] @ self.values / self.lengths[:, None]

    @cached_property
    def samples(self) -> Float[np.ndarray, "interval sample coordinate"]:
        return _AT_SAMPLES @ self.values

    def states(self) -> Float[np.ndarray, "interval sample state"]:
        return self.mesh.chart.states(self.samples, -np.inf)[..., : self.mesh.chart.flow.n]

    def moved(self, direction: "Orbit", distance: float) -> "Orbit":
        return Orbit(self.mesh, self.vector + distance * direction.vector)

    def changing(self, values: np.ndarray | float = 0.0, moving: np.ndarray | float = 0.0) -> "Orbit":
        """A direction on this mesh, which leaves the mesh as it is."""
        parts = np.broadcast_to(values, self.values.shape), np.zeros(len(self.values))
        return Orbit.of(self.mesh, *parts, np.broadcast_to(moving, self.moving.shape))

    def locate(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The interval of each time, and the weights of its nodes."""
        interval = np.clip(np.searchsorted(self.times, times) - 1, 0, len(self.values) - 1)
        return interval, GAUSS.values_at((times - self.times[interval]) / self.lengths[interval])

    def at(self, times: np.ndarray) -> np.ndarray:
        interval, weights = self.locate(times)
        return np.einsum("...k,...kd->...d", weights, self.values[interval])

    def obeys_guards(self, slack: float) -> bool:
        """Whether each interval lies within its mode, but for `slack` times the guard's range."""
        chart = self.mesh.chart
        if not chart.flow.selectors:
            return True
        x, modes = chart.states(np.concatenate(self.samples)), np.repeat(self.mesh.modes, len(SAMPLES), axis=0)
        guards = chart.flow.at(chart.flow.guards, x, self.moving, modes)
        return not (guards < -slack * abs(guards).max(axis=0)).any()


def extremes(samples: Float[np.ndarray, "interval sample quantity"]) -> Float[np.ndarray, "2 quantity"]:
    """The least and the greatest of each quantity, from a parabola through the three nearest samples."""
    signed = np.stack([-samples, samples])
    before, middle, after = signed[:, :, :-2], signed[:, :, 1:-1], signed[:, :, 2:]
    slope, bend = (after - before) / 2, 2 * middle - before - after
    peaks = np.where(
        (bend > 0) & (abs(slope) <= bend), middle + slope * slope / np.where(bend > 0, 2 * bend, 1), middle
    )
    lowest, highest = np.maximum(peaks.max(axis=(1, 2)), signed.max(axis=(1, 2)))
    # In a trough that is far from a parabola, the vertex may even have the wrong sign.
    least = samples.min(axis=(0, 1))
    return np.array([np.where((least >= 0) & (-lowest < least / 2), least, -lowest), highest])


def demands(orbit: Orbit, sizes: Float[np.ndarray, " coordinate"]) -> Float[np.ndarray, " interval"]:
    """Into how many parts each interval should be cut, from how far its polynomial misses the equations at its ends."""
    chart, lengths = orbit.mesh.chart, orbit.lengths[:, None, None]
    ends = np.stack([orbit.values[:, 0], orbit.ends], axis=1)
    field = chart.field(np.concatenate(ends), orbit.moving, np.repeat(orbit.mesh.modes, 2, axis=0))
    defects = abs(_END_SLOPES @ orbit.values - lengths * field.value.reshape(ends.shape))
    stiffness = lengths * abs(np.diagonal(field.by_state, axis1=1, axis2=2)).reshape(ends.shape)
    scale = np.where(chart.logged, 1 + 1e-3 * abs(ends), np.maximum(np.ptp(ends, axis=(0, 1)), 1e-2 * sizes))
    errors = (defects / (1 / DEFECT_TO_ERROR + stiffness) / scale).max(axis=(1, 2))
    parts = np.nan_to_num(errors / TOLERANCE, nan=np.inf).clip(max=1e7) ** (1 / (DEGREE + 1))
    # The estimate passes through zero here and there, which its neighbours make up for.
    parts = np.maximum(parts, (np.roll(parts, 1) + np.roll(parts, -1)) / 3)
    return np.maximum(parts, np.maximum(COARSENING, FEWEST_INTERVALS / SPARE * orbit.lengths / orbit.period))


def remeshed(orbit: Orbit, parts: np.ndarray, *directions: Orbit) -> list[Orbit]:
    """The orbit, and then the directions, on a mesh that shares out the demands evenly and keeps every event."""
    mesh, last = orbit.mesh, len(parts) - 1
    wanted = np.r_[0, np.cumsum(parts)] * min(SPARE, MOST_INTERVALS / parts.sum())
    stops = np.array(sorted({*mesh.events, last}))
    counts = np.ceil(np.diff(wanted[np.r_[0, stops + 1]])).astype(int)
    places = np.interp(np.arange(counts.sum() + 1), np.r_[0, np.cumsum(counts)], wanted[np.r_[0, stops + 1]])
    times = np.interp(places, wanted, orbit.times)
    guards, fired = np.full(counts.sum(), NO_EVENT), np.zeros(counts.sum(), int)
    guards[np.cumsum(counts) - 1], fired[np.cumsum(counts) - 1] = mesh.guards[stops], mesh.fired[stops]
    new = mesh._replace(modes=np.repeat(mesh.modes[stops], counts, axis=0), guards=guards, fired=fired)

    # The first node is taken a little late, so that it lies after any jump.
    nodes = times[:-1, None] + np.diff(times)[:, None] * np.maximum(GAUSS.nodes, 1e-9)
    interval, weights = orbit.locate(nodes)

    def values(each: Orbit) -> np.ndarray:
        return np.einsum("jik,jikd->jid", weights, each.values[interval])

    moved = [
        Orbit.of(new, values(each), each.log_lengths[interval[:, 1:]] @ GAUSS_WEIGHTS, each.moving)
        for each in directions
    ]
    return [Orbit.of(new, values(orbit), np.log(np.diff(times)), orbit.moving), *moved]


def doubled(orbit: Orbit) -> Orbit:
    """The same orbit, gone round twice."""
    mesh, chart, later = orbit.mesh, orbit.mesh.chart, orbit.values.copy()
    modes = mesh.modes
    if mesh.multiple:
        later[..., -1] += orbit.period
        middles = chart.states(GAUSS_WEIGHTS @ later[:, 1:])
        held = ({int(k): mode[k] for k in np.flatnonzero(mode % 1)} for mode in modes)
        modes = np.array([chart.flow.mode_at(x, orbit.moving, each) for x, each in zip(middles, held, strict=True)])
    twice = Mesh(chart, np.r_[mesh.modes, modes], np.tile(mesh.guards, 2), np.tile(mesh.fired, 2), 2 * mesh.multiple)
    return Orbit.of(twice, np.r_[orbit.values, later], np.tile(orbit.log_lengths, 2), orbit.moving)


def on_face(orbit: Orbit, present: np.ndarray, newcomers: float = 0.0) -> Orbit:
    """The orbit with other populations present. Those that are new get the logarithm `newcomers`."""
    chart = orbit.mesh.chart
    values, logged = np.full((*orbit.values.shape[:2], len(present)), newcomers), np.ones(len(present), bool)
    values[..., chart.present], logged[chart.present] = orbit.values, chart.logged
    mesh = orbit.mesh._replace(chart=replace(chart, present=present, logged=logged[present]))
    return Orbit.of(mesh, values[..., present], orbit.log_lengths, orbit.moving)
