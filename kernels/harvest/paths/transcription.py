"""The optimal control problem as a nonlinear programme for IPOPT.

Controls are constant on each interval of a mesh, and states are polynomials that meet the equations at its three
Radau nodes (order 5, and stable for stiff models). A population that cannot reach zero is carried as its logarithm.
All values are arguments, so a sweep builds each programme once. So is the mesh, unless there are delays.

The gap of a switch is split into two positive variables with a small product, and their sum is its smoothed
magnitude. The optimiser's barrier then keeps it from overshooting a corner, as it does with a smoothed formula.
"""

from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.sparse import csc_matrix

from ....models.expressions.algebra import without_delays
from ..problem import Problem, table_of
from .symbols import import_casadi, rounded, size_name, symbolic

NODES = np.array([(4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1])
WEIGHTS = np.array([(16 - 6**0.5) / 36, (16 + 6**0.5) / 36, 1 / 9])
_CLOCK = NODES - [0, 0, 1e-8]  # the last node is read just inside its interval, where the model may jump with t
POWERS = np.linalg.inv(np.vander(np.r_[0, NODES], increasing=True))  # from values at 0 and the nodes to coefficients
_SLOPES = (np.vander(NODES, 3, increasing=True) * [1, 2, 3]) @ POWERS[1:]
COARSEST = 16  # intervals
ON_BOUND = 1e-6  # of a control's range: an interior-point method never quite arrives
DAMPING = 1e-6  # of the value: the price of a jump across a control's range, which stills ripples on singular arcs
DELAYED_DAMPING = 5e-5  # more, since the nodes sample a delayed ripple unevenly, and the optimiser would profit by it
SWITCH = 0.3  # of a control's range, within three intervals
SMALLEST_GUESS = 1e-100  # of a population's scale
_IPOPT = {
    "print_level": 0,
    "sb": "yes",
    "tol": 1e-8,
    "acceptable_tol": 1e-6,
    "max_iter": 400,
    "mu_init": 1e-4,
    "bound_push": 1e-4,
    "bound_frac": 1e-4,
    "bound_relax_factor": 0.0,
    "option_file_name": "",  # or a stray ipopt.opt in the working folder would change the results
    "mumps_pivot_order": 0,
    "mumps_permuting_scaling": 0,
    "min_refinement_steps": 0,
}
_ROUGH = {"tol": 1e-5, "acceptable_tol": 1e-4, "mu_init": 1e-3}  # a cold start, whose result is only a guess


class PathInputs(NamedTuple):
    """One point of a sweep."""

    parameters: Float[np.ndarray, " parameter"]
    initial: Float[np.ndarray, " state"]
    floor: Float[np.ndarray, " state"]
    final_floor: Float[np.ndarray, " state"]
    logarithmic: tuple[bool, ...]
    lags: tuple[float, ...]  # one for each delayed state
    jumps: Float[np.ndarray, " jump"]


class Guess(NamedTuple):
    mesh: Float[np.ndarray, " time"]
    control: Float[np.ndarray, "control interval"]
    times: Float[np.ndarray, " sample"]
    state: Float[np.ndarray, "state sample"]


class NlpSolution(NamedTuple):
    """A solution of the programme."""

    mesh: Float[np.ndarray, " time"]
    control: Float[np.ndarray, "control interval"]
    state: Float[np.ndarray, "state node"]
    delayed: Float[np.ndarray, "delay node"]
    price: Float[np.ndarray, "state node"]  # in present value
    value: float
    solved: bool
    infeasible: bool

    @property
    def guess(self) -> Guess:
        return Guess(self.mesh, self.control, node_times(self.mesh), self.state)


def node_times(mesh: np.ndarray) -> np.ndarray:
    return (mesh[:-1, None] + np.diff(mesh)[:, None] * _CLOCK).ravel()


def held_at(mesh: np.ndarray, control: np.ndarray, times: np.ndarray) -> np.ndarray:
    return control[:, np.clip(np.searchsorted(mesh, times, side="right") - 1, 0, len(mesh) - 2)]


def interpolation(mesh: np.ndarray, times: np.ndarray) -> csc_matrix:
    """Takes values at the start and the nodes to those at other times. Before the start, the value is the start's."""
    interval = np.clip(np.searchsorted(mesh, times, side="right") - 1, 0, len(mesh) - 2)
    place = np.maximum(times - mesh[interval], 0) / np.diff(mesh)[interval]
    weights = np.vander(place, 4, increasing=True) @ POWERS
    rows, columns = (3 * interval[:, None] + np.arange(4)).ravel(), np.repeat(np.arange(len(times)), 4)
    return csc_matrix((weights.ravel(), (rows, columns)), shape=(3 * len(mesh) - 2, len(times)))


class Programme:
    def __init__(
        self, problem: Problem, mesh: np.ndarray, logs: tuple[bool, ...], lags: tuple[float, ...], held: bool
    ) -> None:
        """With `held`, each control has one value throughout. Without delays, any mesh of this size may be used."""
        self.problem, self.intervals, self.held, self.logs = problem, len(mesh) - 1, held, np.array(logs)[:, None]
        self.sources = [problem.model.states.index(node.label) for node in problem.delays]
        self.backward = [interpolation(mesh, node_times(mesh) - lag) if lag else None for lag in lags]
        trees = [problem.economics.rent, *problem.model.rates]
        self.trees, self.gaps = rounded(trees, [*problem.model.states, *problem.controls])

    def _at_node(self, casadi: Any) -> Any:
        """The discounted rent, the rates of the scaled states, and the conditions on the parts of the gaps."""
        problem, model, symbol = self.problem, self.problem.model, casadi.SX.sym
        n, m = len(model.states), len(problem.controls)
        z, past, share, t = symbol("z", n), symbol("past", len(self.sources)), symbol("u", m), symbol("t")
        labels, switches = list(model.parameters), len(self.gaps)
        parts, given = symbol("parts", 2 * switches), symbol("given", n + len(labels) + switches + 1)
        spans, blend = given[n + len(labels) :], given[-1]

        def state(i: int, scaled: Any) -> Any:
            return given[i] * (casadi.exp(scaled) if self.logs[i, 0] else scaled)

        values: dict[Any, Any] = {label: given[n + k] for k, label in enumerate(labels)} | {"t": t}
        values |= {label: state(i, z[i]) for i, label in enumerate(model.states)}
        values |= {
            node: state(i, past[k]) for k, (node, i) in enumerate(zip(problem.delays, self.sources, strict=True))
        }
        for k, (label, (low, high)) in enumerate(problem.economics.controls.items()):
            values[label] = low + (high - low) * share[k]
        values |= {size_name(k): spans[k] * (parts[2 * k] + parts[2 * k + 1]) for k in range(switches)}
        splits = casadi.SX(2 * switches, 1)
        for k, gap in enumerate(casadi.vertsplit(symbolic(self.gaps, values))):
            splits[2 * k] = parts[2 * k] - parts[2 * k + 1] - gap / spans[k]
            splits[2 * k + 1] = parts[2 * k] * parts[2 * k + 1] - blend**2 / 4
        discount, rent, *rates = casadi.vertsplit(symbolic([problem.economics.discount, *self.trees], values))
        units = [values[label] if self.logs[i, 0] else given[i] for i, label in enumerate(model.states)]
        outputs = [rent * casadi.exp(-discount * t), casadi.vertcat(*rates) / casadi.vertcat(*units), splits]
        return casadi.Function("node", [z, past, share, t, given, parts], outputs, {"cse": True})

    @cached_property
    def _solver(self) -> Any:
        casadi, count = import_casadi(), self.intervals
        symbol, at_node = casadi.SX.sym, self._at_node(casadi)
        z, start = symbol("z", len(self.logs), 3 * count), symbol("start", len(self.logs))
        share = symbol("u", len(self.problem.controls), 1 if self.held else count)
        mesh, weight, given = symbol("mesh", 1, count + 1), symbol("weight"), symbol("given", at_node.size1_in(4))
        whole, interval = casadi.horzcat(start, z), np.repeat(np.arange(count), 3).tolist()
        past = [
            z[i, :] if back is None else whole[i, :] @ casadi.DM(back)
            for i, back in zip(self.sources, self.backward, strict=True)
        ]
        length = (mesh[0, 1:] - mesh[0, :-1])[0, interval]
        times = mesh[0, interval] + length * np.tile(_CLOCK, (1, count))
        shares = share if self.held else share[:, interval]
        past, parts = casadi.vertcat(casadi.SX(0, 3 * count), *past), symbol("parts", 2 * len(self.gaps), 3 * count)
        rent, rates, splits = at_node.map(3 * count)(z, past, shares, times, given, parts)
        defects = casadi.horzcat(*(whole[:, 3 * k : 3 * k + 4] @ _SLOPES.T for k in range(count)))
        defects -= rates * casadi.repmat(length, len(self.logs), 1)
        damping = symbol("damping", share.size1(), count - 1)
        roughness = 0 if self.held else casadi.dot(damping, (share[:, 1:] - share[:, :-1]) ** 2)
        programme = {
            "x": casadi.vertcat(casadi.vec(z), casadi.vec(share), casadi.vec(parts)),
            "p": casadi.vertcat(start, mesh.T, weight, given, casadi.vec(damping)),
            "f": roughness * count - weight * ((rent * length) @ np.tile(WEIGHTS, count)),
            "g": casadi.vertcat(casadi.vec(defects), casadi.vec(splits)),
        }
        rough = count <= COARSEST
        options = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False, "no_nlp_grad": True}
        return casadi.nlpsol("path", "ipopt", programme, options | {"ipopt": _IPOPT | _ROUGH if rough else _IPOPT})

    def _damping(self, case: PathInputs, mesh: np.ndarray, guess: Guess) -> Float[np.ndarray, "control joint"]:
        """Light wherever the guess has a switch, which must stay sharp."""
        if not any(case.lags):
            return np.full((len(guess.control), self.intervals - 1), DAMPING)
        low, high = self.problem.limits
        padded = np.pad(guess.control, ((0, 0), (1, 1)), "edge")
        switching = abs(padded[:, 2:] - padded[:, :-2]) > SWITCH * (high - low)
        return np.where(held_at(guess.mesh, switching, mesh[1:-1]), DAMPING, DELAYED_DAMPING)

    def _parts(self, case: PathInputs, times: np.ndarray, guess: Guess, blend: float) -> tuple[np.ndarray, np.ndarray]:
        """The largest magnitude of each gap along the guess, and its two parts at each node."""
        state = [np.interp(times, guess.times, row) for row in guess.state] if self.gaps else []
        values = self.problem.named(case.parameters[None], state, held_at(guess.mesh, guess.control, times))
        spans, parts = np.ones(len(self.gaps)), np.empty((len(self.gaps), 2, len(times)))
        for k, tree in enumerate(without_delays(self.gaps)):
            gap = np.nan_to_num(table_of([tree], values | {"t": times}, len(times))[0], posinf=0, neginf=0)
            spans[k] = abs(gap).max() or 1
            size = values[size_name(k)] = np.hypot(gap, blend * spans[k])
            parts[k] = np.array([size + gap, size - gap]) / (2 * spans[k])
        return spans, parts.reshape(-1, len(times)).T.ravel()

    def solve(self, case: PathInputs, mesh: np.ndarray, guess: Guess, worth: float, blend: float) -> NlpSolution:
        """`worth` is the size of the value to expect, and a switch is rounded over `blend` of its gap's span."""
        problem, times, (low, high) = self.problem, node_times(mesh), self.problem.limits
        scale = np.maximum(abs(guess.state).max(axis=1), abs(case.initial))[:, None]
        scale = np.where(scale > 0, scale, problem.sizes)

        def scaled(state: np.ndarray, least: float = 0.0) -> np.ndarray:
            return np.where(self.logs, np.log(np.maximum(state / scale, least)), state / scale)

        bounds = problem.model.limits[:, :, None]
        lower, upper = np.tile(bounds, len(times))
        lower = np.maximum(lower, case.floor[:, None])
        lower[:, -1] = np.maximum(lower[:, -1], case.final_floor)
        # A bound that is met exactly, as by a population that stays absent, leaves the method no interior.
        lower = np.where(lower == case.initial[:, None], lower - 1e-10 * scale, lower)
        z = np.array([np.interp(times, guess.times, row) for row in scaled(guess.state, SMALLEST_GUESS)])
        share = (held_at(guess.mesh, guess.control, times[1::3]) - low) / np.where(high > low, high - low, 1)
        share = share[:, :1] if self.held else share
        start, weight = scaled(case.initial[:, None]), self.intervals / worth
        damping, (spans, parts) = self._damping(case, mesh, guess), self._parts(case, times, guess, blend)
        result = self._solver(
            x0=np.r_[z.T.ravel(), share.T.ravel(), parts],
            p=np.r_[start[:, 0], mesh, weight, scale[:, 0], case.parameters, spans, blend, damping.T.ravel()],
            lbx=np.r_[scaled(lower).T.ravel(), np.zeros(share.size + parts.size)],
            ubx=np.r_[scaled(upper).T.ravel(), np.ones(share.size), np.full(parts.size, np.inf)],
            lbg=0,
            ubg=0,
        )
        outcome = self._solver.stats()["return_status"]
        if outcome == "NonIpopt_Exception_Thrown":  # how CasADi passes on Ctrl-C
            raise KeyboardInterrupt
        z, share, _ = np.split(result["x"].full().ravel(), [z.size, z.size + share.size])
        z, share = z.reshape(len(times), -1).T, share.reshape(-1, len(low)).T
        control = np.where(share < ON_BOUND, low, np.where(share > 1 - ON_BOUND, high, low + share * (high - low)))
        state = scale * np.where(self.logs, np.exp(z), z)
        delayed = state[self.sources]
        for k, (i, back) in enumerate(zip(self.sources, self.backward, strict=True)):
            if back is not None:
                past = np.r_[start[i], z[i]] @ back
                delayed[k] = scale[i] * (np.exp(past) if self.logs[i, 0] else past)
        price = result["lam_g"].full()[: z.size].reshape(len(times), -1).T / (weight * np.tile(WEIGHTS, self.intervals))
        return NlpSolution(
            mesh,
            np.broadcast_to(control, (len(low), self.intervals)),
            state,
            delayed,
            price / np.where(self.logs, state, scale),
            (0 if self.held else worth * float((damping * np.diff(share) ** 2).sum())) - float(result["f"]) / weight,
            outcome in ("Solve_Succeeded", "Solved_To_Acceptable_Level"),
            outcome == "Infeasible_Problem_Detected",
        )


@lru_cache(maxsize=16)
def even_programme(
    problem: Problem, t_end: float, intervals: int, logs: tuple[bool, ...], lags: tuple[float, ...], held: bool
) -> Programme:
    return Programme(problem, np.linspace(0, t_end, intervals + 1), logs, lags, held)
