"""The first cycle of a branch: from a simulation, or beside the bifurcation at which the branch is born.

Each function returns the cycle with a tangent along the branch, and then one for each parameter that is held.
"""

from collections.abc import Callable

import numpy as np

from ..normal_form import critical_vector
from ..points import Point
from .collocation import Corrected, LinearSystem, Scale, adapted, correct, holding
from .flow import NEGLIGIBLE, RAREST, Chart, Flow, chart_at
from .orbit import FEWEST_INTERVALS, GAUSS, NO_EVENT, Mesh, Orbit, doubled, on_face
from .tracing import traced

# In the units of `Scale`.
FIRST_SIZES = 0.01 / 5 ** np.arange(5)  # of a newborn cycle, to be tried in turn
NEAR_BIRTH = 2e-3  # the parameter of a newborn cycle is no further from the bifurcation
AT_REST = 1e-7
REPEATED = 1e-5
FIRST_INVADERS = np.log([1e-3, 1e-5, 1e-8, 1e-12])  # of their usual size
ROUGH_GUESS_STEPS = 40  # of Newton's method


def at_fixed_parameters(guess: Orbit | None, scale: Scale, along: int) -> Corrected | None:
    """The cycle that Newton's method reaches, if it is no equilibrium and keeps to its modes."""
    if guess is None:
        return None

    def normals(orbit: Orbit) -> list[Orbit]:
        return [holding(orbit)[along], *holding(orbit, along)] if len(orbit.moving) else []

    found = adapted(correct(guess, scale, normals(guess), ROUGH_GUESS_STEPS), scale, normals(guess))
    if found is None or not found.orbit.obeys_guards(1e-6):
        return None
    return found if guess.mesh.multiple or amplitude(found.orbit, scale) > AT_REST else None


def amplitude(orbit: Orbit, scale: Scale) -> float:
    return float(np.max(np.ptp(orbit.values, axis=(0, 1)) / scale.of_values(orbit).min(axis=0)))


def from_state(
    flow: Flow, x: np.ndarray, moving: np.ndarray, period: float, multiple: int, scale: Scale, along: int
) -> Corrected | None:
    """`x` ends with the time, if the model is forced."""
    chart = chart_at(flow, x, moving, flow.mode_at(x, moving, {}))
    if not chart.present.any():
        return None
    return with_least_period(traced(chart, chart.coordinates(x), moving, period, multiple), scale, along)


def with_least_period(guess: Orbit | None, scale: Scale, along: int) -> Corrected | None:
    """The cycle that Newton's method reaches, gone round once: it may reach a shorter cycle several times over."""
    found = at_fixed_parameters(guess, scale, along)
    while found and (rounds := _rounds(found.orbit, scale)) > 1:
        found = at_fixed_parameters(one_round(found.orbit, rounds), scale, along)
    return found


def _rounds(orbit: Orbit, scale: Scale) -> int:
    """How often the orbit goes round one cycle, or a prime factor of that."""
    for rounds in (2, 3, 5, 7):
        if not orbit.mesh.multiple % rounds and np.linalg.norm(asymmetry(orbit, scale, rounds)) < REPEATED:
            return rounds
    return 1


def one_round(orbit: Orbit, rounds: int) -> Orbit | None:
    z = orbit.values[orbit.lengths.argmax(), 3]
    return traced(orbit.mesh.chart, z, orbit.moving, orbit.period / rounds, orbit.mesh.multiple // rounds)


def asymmetry(orbit: Orbit, scale: Scale, rounds: int = 2) -> np.ndarray:
    """How the orbit differs from itself a share of its period later. For a half, that is zero where it is born."""
    later = orbit.at((orbit.times[:-1] + GAUSS.nodes[3] * orbit.lengths + orbit.period / rounds) % orbit.period)
    differences = ((orbit.values[:, 3] - later) / scale.of_values(orbit))[:, : -1 if orbit.mesh.multiple else None]
    return differences.ravel() / len(later) ** 0.5


def at_rest(chart: Chart, x: np.ndarray, moving: np.ndarray, period: float) -> Orbit:
    """An equilibrium as a cycle of no size."""
    count = FEWEST_INTERVALS
    modes = np.tile(chart.flow.mode_at(chart.states(chart.coordinates(x)), moving, {}), (count, 1))
    mesh = Mesh(chart, modes, np.full(count, NO_EVENT), np.zeros(count, int), 0)
    values = np.broadcast_to(chart.coordinates(x), (count, len(GAUSS.nodes), chart.present.sum()))
    return Orbit.of(mesh, values, np.full(count, np.log(period / count)), moving)


def hopf_mode(flow: Flow, point: Point) -> tuple[Orbit, Orbit]:
    """A Hopf point as a cycle of no size, and the direction in which it grows."""
    face, row = point.system.face, point.row
    x, moving, omega = row[: flow.n], row[list(face.family.moving)], np.sqrt(row[-1])
    vector = critical_vector(face.piece, row[None])[0]
    swinging = (x == 0) & (abs(vector) > AT_REST * abs(vector).max())
    # A state that swings about zero is present, and has no logarithm.
    chart = chart_at(flow, np.where(swinging, -NEGLIGIBLE, x), moving, flow.mode_at(x, moving, {}))
    orbit = at_rest(chart, x, moving, 2 * np.pi / omega)
    phases = np.exp(1j * omega * (orbit.times[:-1, None] + orbit.lengths[:, None] * GAUSS.nodes))
    swing = vector[chart.present] / np.where(chart.logged, x[chart.present], 1)
    return orbit, orbit.changing(np.real(phases[:, :, None] * swing))


def doubling_mode(orbit: Orbit, scale: Scale) -> tuple[Orbit, Orbit]:
    """A cycle with the multiplier -1 gone round twice, and the direction in which its two rounds part."""
    twice = doubled(orbit)
    system, (count, _, size) = LinearSystem(twice, scale, holding(twice)), orbit.values.shape
    # One step of inverse iteration, from a disturbance that changes sign between the rounds.
    right = np.zeros(len(system.residuals) + len(orbit.moving))
    disturbance = np.cos(np.arange(count * (size + 1)) ** 2)
    right[: len(system.residuals)] = np.r_[disturbance, -disturbance]
    return twice, system.solve(right)[0]


def _newborn(
    guess: Callable[[float], Orbit], sizes: np.ndarray, direction: Orbit, scale: Scale, along: int
) -> Corrected | None:
    normals, best = [direction, *holding(direction, along)], None
    for size in sizes:
        start = guess(size)
        found = adapted(correct(start, scale, normals, 16), scale, normals)
        if found and not found.orbit.obeys_guards(1e-6):  # the bifurcation lies on a switch, or right beside one
            onward = np.sign(found.tangents[0].moving[along])
            if found := at_fixed_parameters(one_round(found.orbit, 1), scale, along):
                found.tangents[0].vector[:] *= onward
        if found:
            best = found
            if (abs(found.orbit.moving - start.moving) < NEAR_BIRTH * scale.of_parameters(start.moving)).all():
                break
    return best


def branching_off(orbit: Orbit, direction: Orbit, scale: Scale, along: int) -> Corrected | None:
    direction = scale.normalised(orbit, direction)
    return _newborn(lambda size: orbit.moved(direction, size), FIRST_SIZES, direction, scale, along)


def invaded(orbit: Orbit, invaders: np.ndarray, scale: Scale, along: int) -> Corrected | None:
    """A cycle with a few of the populations that can just invade this one."""
    # While they are this rare, their logarithms obey equations that Newton's method solves from any guess.
    rare = on_face(orbit, orbit.mesh.chart.present | invaders, RAREST / 2)
    new = invaders[rare.mesh.chart.present]
    direction = rare.changing(new)
    if (found := correct(rare, scale, [direction, *holding(rare, along)], ROUGH_GUESS_STEPS)) is None:
        return None
    excess = (found.orbit.values - np.log(scale.of_states(rare.mesh.chart)))[..., new].max()
    return _newborn(lambda level: found.orbit.moved(direction, level - excess), FIRST_INVADERS, direction, scale, along)
