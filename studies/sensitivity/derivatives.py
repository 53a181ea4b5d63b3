"""Exact derivatives of results by the parameters: the implicit function theorem, and the tangent equations."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, reduce

import numpy as np
import scipy.linalg

from ...analyses.analysis import Points
from ...analyses.trajectories.batch import Trajectory
from ...analyses.trajectories.options import TrajectoryOptions
from ...kernels.backends.device import Device
from ...kernels.status import Status
from ...models.expressions.algebra import add, div, mul, sub, substitute, without_delays
from ...models.expressions.calculus import derivative
from ...models.expressions.evaluation import evaluate
from ...models.expressions.functions import CONDITIONS
from ...models.expressions.tree import ZERO, Node, name, names_in, number, walk
from ...models.parsed import ParsedModel
from ...models.structure.reduction import structure_of
from .results import Evaluation

RTOL = 1e-11
SOLVED = 1e-6  # the relative distance from a solution of its equations at which a point still counts as one
SETTLING_PERIODS, MOST_NEWTON_STEPS = 40, 12
_JUMPS = CONDITIONS | {"sign", "heaviside", "floor", "ceil", "mod"}

Values = Mapping[str, float]


def _slopes(trees: Sequence[Node], names: Sequence[str], values: Values) -> np.ndarray:
    """As [tree, name]."""
    columns = [evaluate(derivative(trees, variable), values, np) for variable in names]
    return np.array(columns, float).reshape(len(names), len(trees)).T


def _along(trees: Sequence[Node], directions: Mapping[str, Node]) -> list[Node]:
    """The derivative of each tree in the direction in which each name moves at the given rate."""
    terms = [[mul(slope, rate) for slope in derivative(trees, variable)] for variable, rate in directions.items()]
    return [reduce(add, column, ZERO) for column in zip(*terms, strict=True)] if terms else [ZERO] * len(trees)


class ImplicitSolution:
    """A regular solution of equations, and how everything that is computed from it moves with the parameters."""

    def __init__(self, equations: Sequence[Node], unknowns: Sequence[str], values: Values, by: Sequence[str]) -> None:
        self.names, self.values = [*unknowns, *by], values
        slopes = _slopes(equations, self.names, values)
        residual = np.array(evaluate(equations, values, np), float)
        if not (np.isfinite(slopes[:, : len(unknowns)]).all() and np.isfinite(residual).all()):
            raise ArithmeticError("the equations have no Jacobian there")
        units = np.array([abs(values[x]) or 1.0 for x in unknowns])
        jacobian = slopes[:, : len(unknowns)] * units
        sizes = abs(jacobian).max(axis=1, initial=0)
        sizes = np.where(sizes > 0, sizes, 1)[:, None]  # a row of zeros belongs to a state that stays absent
        if (abs(residual) > SOLVED * sizes[:, 0]).any() or np.linalg.matrix_rank(jacobian / sizes) < len(unknowns):
            raise ArithmeticError("it is no regular solution of the equations")
        moves = -units[:, None] * (np.linalg.pinv(jacobian / sizes) @ (slopes[:, len(unknowns) :] / sizes))
        self.moves = np.vstack([moves, np.eye(len(by))])

    def slopes(self, trees: Sequence[Node]) -> np.ndarray:
        """As [tree, parameter]."""
        partial = _slopes(trees, self.names, self.values)[:, :, None]
        return np.where((self.moves != 0) & (partial != 0), partial * self.moves, 0).sum(axis=1)


class Derivatives:
    """At the first point of an evaluation, which has the model's own values."""

    def __init__(self, model: ParsedModel, at: Evaluation, by: Sequence[str], t_end: float | None) -> None:
        self.model, self.at, self.by, self.t_end = model, at, list(by), t_end
        self.rates = without_delays(model.rates)
        self.trees = {x: name(x) for x in model.states}
        self.trees |= dict(zip(model.outputs, without_delays(model.outputs.values()), strict=True))

    def of(self, full_name: str, group: str) -> tuple[np.ndarray, str]:
        """The derivatives of one name of a query, and the method. Raises ArithmeticError where there is none."""
        part = full_name.rpartition(".")[2]
        if group == "parameter":
            return np.array([float(full_name == p) for p in self.by]), ""
        if group == "equilibrium":
            return self._equilibrium("equilibrium").slopes([self.trees[part]])[0], "the implicit function theorem"
        if group == "max_real" and not self.model.lags:
            return self._rightmost_eigenvalue(), "the implicit function theorem"
        if (goal := group.partition("_")[0]) in ("bionomic", "msy", "mey", "steady"):
            key = part if "." in full_name else group.partition("_")[2]
            tree = name(f"price {key}") if group.endswith("price") else self.trees.get(key, name(key))
            return self._harvest(goal).slopes([tree])[0], "the implicit function theorem"
        if group.startswith("long_run") and not self.at.first("period") > 0 and not self.model.pulses:
            return self._equilibrium("long_run_average").slopes([self.trees[part]])[0], "the implicit function theorem"
        if group in ("final", "average"):
            return self._over_the_run[group][list(self.trees).index(part)], "the tangent equations"
        if group in ("period", "long_run_average") and not self.model.depends_on_time:
            period, averages = self._cycle
            return period if group == "period" else averages[list(self.trees).index(part)], "the tangent equations"
        raise ArithmeticError("no exact method applies")

    def _state(self, prefix: str) -> dict[str, float]:
        return {**self.model.parameters, "t": np.nan, **{x: self.at.first(f"{prefix}.{x}") for x in self.model.states}}

    def _at_rest(self, values: Values, absent_too: bool) -> tuple[list[str], list[Node]]:
        """The states that may move, and the equations of an equilibrium, with its conserved totals."""
        model = self.model
        moving = [x for x in model.states if np.isfinite(values[x]) and (absent_too or values[x] != 0)]
        totals = [
            reduce(add, (mul(weight, sub(name(x), number(model.initial[x]))) for x, weight in law.weights.items()))
            for law in structure_of(model).laws
        ]
        return moving, [*(self.rates[model.states.index(x)] for x in moving), *totals]

    def _equilibrium(self, prefix: str) -> ImplicitSolution:
        values = self._state(prefix)
        try:
            unknowns, equations = self._at_rest(values, absent_too=True)
            return ImplicitSolution(equations, unknowns, values, self.by)
        except ArithmeticError:  # it may be singular only in the direction of an absent state
            unknowns, equations = self._at_rest(values, absent_too=False)
            return ImplicitSolution(equations, unknowns, values, self.by)

    def _rightmost_eigenvalue(self) -> np.ndarray:
        solution, n = self._equilibrium("equilibrium"), len(self.model.states)
        jacobian = _slopes(self.rates, self.model.states, solution.values)
        if not np.isfinite(jacobian).all():
            raise ArithmeticError("the equations have no Jacobian there")
        roots, left, right = scipy.linalg.eig(jacobian, left=True)  # pyright: ignore[reportAssignmentType]
        k = abs(np.real(roots) - self.at.first("max_real")).argmin()
        entries = [entry for x in self.model.states for entry in derivative(self.rates, x)]
        changes = solution.slopes(entries).reshape(n, n, -1)  # column, row, parameter
        return (
            np.einsum("i,jip,j->p", left[:, k].conj(), changes, right[:, k]) / np.vdot(left[:, k], right[:, k])
        ).real

    def _harvest(self, goal: str) -> ImplicitSolution:
        """Zero rent, or the stationary point of the Hamiltonian, in the controls that are not on a bound."""
        economics = self.model.economics
        assert economics is not None
        values = self._state(f"{goal}_state") | {u: self.at.first(f"{goal}_control.{u}") for u in economics.controls}
        free = [u for u, (low, high) in economics.controls.items() if low < values[u] < high]
        by = [p if p not in economics.controls else f"unused {p}" for p in self.by]
        states, rest = self._at_rest(values, absent_too=False)
        rent = self.trees["rent"]
        if goal == "bionomic":
            per_effort = [div(sub(rent, substitute([rent], {name(u): ZERO})[0]), name(u)) for u in free]
            return ImplicitSolution([*rest, *per_effort], [*states, *free], values, by)
        prices = [f"price {x}" for x in states]
        gains = (mul(name(price), rate) for price, rate in zip(prices, rest, strict=False))
        hamiltonian = reduce(add, gains, self.trees["catch"] if goal == "msy" else rent)
        discount = economics.discount if goal == "steady" else ZERO
        stationary = [sub(derivative([hamiltonian], x)[0], mul(discount, name(f"price {x}"))) for x in states]
        stationary += [derivative([hamiltonian], u)[0] for u in free]
        values |= dict.fromkeys(prices, 0.0)  # the conditions are linear in them
        matrix, constant = _slopes(stationary, prices, values), np.array(evaluate(stationary, values, np), float)
        if not (np.isfinite(matrix).all() and np.isfinite(constant).all()):
            raise ArithmeticError("the equations have no Jacobian there")
        values |= dict(zip(prices, np.linalg.lstsq(matrix, -constant)[0].tolist(), strict=True))
        return ImplicitSolution([*rest, *stationary], [*states, *free, *prices], values, by)

    @cached_property
    def _flow(self) -> Callable[[np.ndarray, float, float], dict[str, np.ndarray]]:
        """Integrates with one tangent for each start and each parameter. `final` and `average` come back as
        [state or output, 1 + tangent], with the value itself first."""
        model, n = self.model, len(self.model.states)
        jumps = any(node.op in _JUMPS and names_in([node]) & {*model.states, *self.by} for node in walk(model.trees))
        if jumps or model.pulses or model.lags:
            raise ArithmeticError("the tangent equations do not hold across jumps, and delays need more terms")
        moves = {key: name(f"tangent {key}") for key in [*model.states, *self.by]}
        tangents, outputs = [f"tangent {x}" for x in model.states], list(model.outputs.values())
        slopes = dict(zip((f"tangent {o}" for o in model.outputs), _along(outputs, moves), strict=True))
        extended = replace(
            model,
            states=(*model.states, *tangents),
            rates=(*model.rates, *_along(model.rates, moves)),
            outputs={**model.outputs, **slopes},
            parameters={**model.parameters, **{f"tangent {p}": 0.0 for p in self.by}},
            initial={**model.initial, **dict.fromkeys(tangents, 0.0)},
            bounds={**model.bounds, **dict.fromkeys(tangents, (-np.inf, np.inf))},
            domain="real",
            economics=None,
        )

        def flow(start: np.ndarray, t_end: float, window: float) -> dict[str, np.ndarray]:
            units = np.r_[start, [model.parameters[p] for p in self.by]]
            units = np.where(units != 0, abs(units), 1)
            seeds, own = np.diag(units), np.tile(np.r_[start, list(model.parameters.values())], (len(units), 1))
            points = Points(np.c_[own[:, n:], seeds[:, n:]], np.c_[own[:, :n], seeds[:, :n]])
            atol = 1e-3 * RTOL * units[:n].min()
            options = TrajectoryOptions(t_end=t_end, window=window, rtol=RTOL, atol=atol, behaviour=False)
            run = Trajectory(extended, options, Device(), points).compute(points, {})
            if (run["status"] != Status.OK).any():
                raise ArithmeticError("the tangent equations could not be integrated")
            found = {}
            for key in ("final", "average"):
                halves = [np.split(run[k], 2, axis=1) for k in (key, f"{key}_output") if k in run]
                value, tangent = (np.hstack(half) for half in zip(*halves, strict=True))
                found[key] = np.c_[value[0], tangent.T / units]
            return found

        return flow

    @cached_property
    def _over_the_run(self) -> dict[str, np.ndarray]:
        assert self.t_end is not None
        start = np.array([self.model.initial[x] for x in self.model.states])
        run = self._flow(start, self.t_end, TrajectoryOptions.window)
        return {key: values[:, 1 + len(start) :] for key, values in run.items()}

    @cached_property
    def _cycle(self) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives of the period and of the averages, from the condition that the orbit closes."""
        model, n, period = self.model, len(self.model.states), self.at.first("period")
        start = np.array([self.at.first(f"final.{x}") for x in model.states])
        start = self._flow(start, SETTLING_PERIODS * period, 0.0)["final"][:n, 0]
        for _ in range(MOST_NEWTON_STEPS):
            run = self._flow(start, period, 1.0)
            final, average = run["final"], run["average"]
            rate = np.array(
                evaluate(model.rates, {**model.parameters, **dict(zip(model.states, start, strict=True))}, np)
            )
            bordered = np.block([[final[:n, 1 : n + 1] - np.eye(n), rate[:, None]], [rate, 0]])
            right = np.vstack([np.c_[final[:n, 0] - start, final[:n, n + 1 :]], np.zeros(1 + len(self.by))])
            try:
                step, moves = np.split(-np.linalg.solve(bordered, right), [1], axis=1)
            except np.linalg.LinAlgError:
                break
            if (abs(step[:, 0]) <= 1e3 * RTOL * abs(np.r_[start, period]).clip(1e-6 * abs(start).max())).all():
                if abs(period / self.at.first("period") - 1) > SOLVED:
                    break
                longer = (final[:, :1] - average[:, :1]) * moves[n] / period
                return moves[n], average[:, n + 1 :] + average[:, 1 : n + 1] @ moves[:n] + longer
            start, period = np.clip(start + step[:n, 0], *model.limits), period + step[n, 0]
            if not 0.5 < period / self.at.first("period") < 2:
                break
        raise ArithmeticError("Newton's method did not close the cycle")
