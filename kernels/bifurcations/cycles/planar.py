"""Cycles of two states, stable or not, from where a trajectory comes back to a ray out of an equilibrium."""

import numpy as np
from jaxtyping import Float

from ...numerics.brackets import false_position
from .collocation import Scale
from .flow import NEGLIGIBLE, Chart, Flow, chart_at
from .search import Seed

RADII = np.geomspace(0.0107, 10.3, 28)  # in a logarithm or a usual size, and off the round numbers where cycles lie
STEP = 0.06  # of the distance from the equilibrium, along the trajectory
MOST_STEPS = 500
REFINEMENTS = 10
RESOLVED = 1e-6  # a smaller change of the radius in one turn has no sign
CLOSED = 1e-3


def cycles_around(
    flow: Flow, centres: Float[np.ndarray, "centre state"], moving: Float[np.ndarray, "centre moving"], scale: Scale
) -> list[Seed]:
    """For equilibria at which the same two states are present. A cycle that is very stiff or deep is missed."""
    if flow.selectors:
        return []
    signed = (centres[0] == 0) & (flow.model.limits[0] < 0) & (flow.n == 2)  # such a state may swing about zero
    chart = chart_at(flow, np.where(signed, -NEGLIGIBLE, centres[0]), moving[0], np.zeros(0))
    if len(chart.logged) != 2:
        return []
    z = chart.coordinates(centres)
    jacobians = chart.field(z, moving.T, np.zeros((len(z), 0))).by_state
    turning = np.flatnonzero((np.linalg.det(jacobians) > 0) & (jacobians[:, 0, 1] * jacobians[:, 1, 0] < 0))
    # In these units a small cycle is about as wide as it is high.
    units = abs(jacobians[turning][:, [0, 1], [1, 0]]) ** 0.5
    units /= (units / np.where(chart.logged, 1, scale.of_states(chart))).max(axis=1, keepdims=True)

    def turn(centre: np.ndarray, log_radii: np.ndarray) -> tuple[np.ndarray, ...]:
        return _one_turn(chart, z[turning[centre]], moving[turning[centre]], units[centre], np.exp(log_radii))

    grid = np.meshgrid(np.arange(len(turning)), np.log(RADII), indexing="ij")
    gains = turn(grid[0].ravel(), grid[1].ravel())[0].reshape(grid[0].shape)
    centre, k = np.nonzero((gains[:, 1:] * gains[:, :-1] < 0) & (abs(np.diff(gains, axis=1)) > RESOLVED))
    ends, values = (np.log(RADII[k]), np.log(RADII[k + 1])), (gains[centre, k], gains[centre, k + 1])
    log_radii = false_position(lambda trial, which: turn(centre[which], trial)[0], ends, values, 1e-5, REFINEMENTS)
    gains, periods, ranges = turn(centre, log_radii)
    starts = chart.states(z[turning[centre]] + units[centre] * np.exp(log_radii)[:, None] * [1, 0], -np.inf)
    return [
        Seed(starts[i], moving[turning[centre[i]]], periods[i], 0, False, chart.states(ranges[:, i], -np.inf))
        for i in np.flatnonzero(abs(gains) < CLOSED)
    ]


def _one_turn(
    chart: Chart, centres: np.ndarray, moving: np.ndarray, units: np.ndarray, radii: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The logarithm of the factor by which each radius grows, or NaN, with the time and the range of the turn.

    A trajectory is the logarithm of its complex distance from the equilibrium, and the time, by Runge and Kutta's
    classical method with steps of equal length in that logarithm.
    """
    u, which = np.array([np.log(radii) + 0j, 0 * radii]), np.arange(len(radii))
    final, ranges = np.full(u.shape, complex(np.nan)), np.array([centres, centres])

    def place(u: np.ndarray) -> np.ndarray:
        return centres[which] + units[which] * np.exp(u[0]).view(float).reshape(-1, 2)

    def slope(u: np.ndarray) -> np.ndarray:
        rates = chart.rates(place(u), moving[which].T, np.zeros((len(which), 0))) / units[which]
        velocity = (rates[:, 0] + 1j * rates[:, 1]) / np.exp(u[0])
        return np.array([velocity, np.ones(len(which))]) / abs(velocity)

    for _ in range(MOST_STEPS):
        if not len(which):
            break
        first, left = slope(u), 2 * np.pi - abs(u[0].imag)
        step = np.clip(left / (np.sign(u[0].imag) * first[0].imag).clip(min=1e-9), -STEP, STEP)
        second = slope(u + step / 2 * first)
        third = slope(u + step / 2 * second)
        u = u + step / 6 * (first + 2 * second + 2 * third + slope(u + step * third))
        ranges[:, which] = np.minimum(ranges[0, which], place(u)), np.maximum(ranges[1, which], place(u))
        done = abs(2 * np.pi - abs(u[0].imag)) < RESOLVED**1.5
        final[:, which[done]] = u[:, done]
        going = ~done & (abs(u[0].real) < np.log(1e4))
        u, which = np.ascontiguousarray(u[:, going]), which[going]
    return final[0].real - np.log(radii), final[1].real, ranges
