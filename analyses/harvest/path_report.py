"""The optimal path of one parameter set, beside constant harvests, in words and plain numbers."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...errors import InputError
from ...kernels.backends.device import Device
from ...kernels.harvest.paths.refinement import FLOOR_SLACK, Path
from ...kernels.harvest.paths.transcription import held_at
from ...kernels.harvest.paths.verification import ControlHistories, integrate_controls
from ...kernels.harvest.problem import table_of
from ...kernels.status import Status
from ...models.parsed import ParsedModel
from ..parameter_sets import default_points
from ..text import by_label
from .path_batch import SINGLE_INTERVALS, SWEPT_INTERVALS, HorizonOptions, PathSolver, named_values

COMPARED_INTERVALS = 128
FAINT = 1e-6  # a discount factor under which the controls hardly affect the value


def path_report(model: ParsedModel, options: HorizonOptions, compare: Any) -> dict[str, Any]:
    solver, point = PathSolver(model, options, Device()), default_points(model)
    named = _named_harvests(solver, compare)
    for state, floor in solver.floor.items():
        if model.initial[state] < floor:
            raise InputError(
                f"the floor {state} >= {floor:g} cannot be met: the path starts at {state} = {model.initial[state]:g}. "
                f"Lower the floor, raise the start with --set {state}=VALUE, or use --final-floor."
            )
    (path,), (held,) = solver.solve(point, True, SINGLE_INTERVALS)
    if path is Status.INFEASIBLE:
        raise InputError(_why_infeasible(solver))

    best = [] if isinstance(held, Status) else [held.control[:, 0]]
    constants = _constants(solver, [*best, *named])
    for k, constant in enumerate(constants):
        constant["best"] = k < len(best)
    status = path if isinstance(path, Status) else path.status
    notes = ["The optimiser finds no path from any start. Try more --path-starts, or a shorter horizon."]
    solutions = []
    if isinstance(path, Path):
        solutions = [_solution(solver, path)]
        notes = list(_notes(solver, solutions[0]))
    if held is Status.INFEASIBLE:
        notes.append("No constant harvest meets the floors.")
    head = {"status": status.name.lower(), "t_end": solver.t_end, "floor": solver.floor}
    return head | {"final_floor": solver.final_floor, "solutions": solutions, "constants": constants, "notes": notes}


def _named_harvests(solver: PathSolver, compare: Any) -> list[np.ndarray]:
    """A control that a harvest leaves out has the model's own value."""
    problem, harvests = solver.problem, []
    several = isinstance(compare, Iterable) and not isinstance(compare, str | Mapping)
    for harvest in compare if several else [] if compare is None else [compare]:
        items = [f"{k}={v}" for k, v in harvest.items()] if isinstance(harvest, Mapping) else str(harvest).split(",")
        values = {**problem.model.parameters, **named_values(items, problem.controls, "compare", "control")}
        for label, (low, high) in problem.economics.controls.items():
            if not low <= values[label] <= high:
                raise InputError(
                    f"compare: {label} = {values[label]:g} lies outside its bounds [{low:g}, {high:g}]. "
                    "Give a value inside them, or widen [economics] controls."
                )
        harvests.append(np.array([values[label] for label in problem.controls]))
    return harvests


def _constants(solver: PathSolver, harvests: list[np.ndarray]) -> list[dict[str, Any]]:
    if not harvests:
        return []
    problem, states = solver.problem, solver.problem.model.states
    mesh = np.linspace(0, solver.t_end, COMPARED_INTERVALS + 1)
    parameters, initial, meshes = (np.tile(row, (len(harvests), 1)) for row in (*default_points(problem.model), mesh))
    controls = np.repeat(np.array(harvests)[:, :, None], COMPARED_INTERVALS, axis=2)
    floor, final = (row - FLOOR_SLACK * abs(row) for row in map(solver.row, (solver.floor, solver.final_floor)))
    runs = integrate_controls(problem, ControlHistories(parameters, initial, meshes, controls), solver.device)
    return [
        {
            "controls": by_label(problem.controls, harvest),
            "value": float(value[-1]),
            "meets_floors": bool((minimum >= floor).all() and (state[:, -1] >= final).all()),
            "time": mesh.tolist(),
            "state": by_label(states, state),
            "earned": value.tolist(),
        }
        for harvest, state, value, minimum in zip(harvests, *runs, strict=True)
    ]


def _solution(solver: PathSolver, path: Path) -> dict[str, Any]:
    problem, states, run = solver.problem, solver.problem.model.states, path.integrated
    control = held_at(path.mesh, path.control, path.mesh)
    values = problem.named(default_points(problem.model).parameters, run.state, control) | {"t": path.mesh}
    for node in problem.delays:
        times = path.mesh - table_of([node.args[0]], values, 1)[0]
        values[node] = path.states_at(times)[states.index(node.label)]
    return {
        "value": float(run.value[-1]),
        "transcribed_value": path.transcribed_value,
        "verified": path.verified,
        "converged": path.status is Status.OK,
        "residual": path.residual,
        "chatters": path.chatters,
        "intervals": len(path.mesh) - 1,
        "start_values": path.start_values,
        "arcs": {
            label: [arc._asdict() for arc in arcs] for label, arcs in zip(problem.controls, path.arcs, strict=True)
        },
        "minimum": by_label(states, run.minimum),
        "final": by_label(states, run.state[:, -1]),
        "time": path.mesh.tolist(),
        "controls": by_label(problem.controls, control),
        "state": by_label(states, run.state),
        "shadow_prices": by_label(states, path.price),
        "rent": table_of([problem.economics.rent], values, len(path.mesh))[0].tolist(),
        "earned": run.value.tolist(),
    }


def _notes(solver: PathSolver, solution: Mapping[str, Any]) -> Iterable[str]:
    if solution["chatters"]:
        yield (
            "A control chatters: it switches back and forth and does not settle. The returned control earns the value "
            "shown, but other or faster switching may earn more."
        )
    if not solution["verified"]:
        yield (
            f"The path is not verified: integrating its control gives {solution['value']:.8g} where the optimiser "
            f"expects {solution['transcribed_value']:.8g}, or breaks a floor. Raise --max-intervals. A path that "
            "balances on an unstable state may need a shorter horizon."
        )
    elif not solution["converged"] and not solution["chatters"]:
        yield "The value still changes with the mesh. Raise --max-intervals."
    discount = solver.problem.discounts(default_points(solver.problem.model).parameters).item()
    if discount * solver.t_end > -np.log(FAINT):
        yield (
            f"After t = {-np.log(FAINT) / discount:.4g} the discount factor is under {FAINT:g}: there the controls "
            "hardly affect the value, and they and the shadow prices are not well determined."
        )


def _why_infeasible(solver: PathSolver) -> str:
    """Names the floors that cannot be met even alone, and what the lightest harvest achieves."""
    problem, options, point = solver.problem, solver.options, default_points(solver.problem.model)
    floors = [(kind, *item) for kind in ("floor", "final_floor") for item in getattr(solver, kind).items()]
    if not floors:
        return (
            f"{problem.model.name}: no controls within their bounds keep the states finite and within theirs until "
            f"t = {solver.t_end:g}. Widen the bounds, or shorten the horizon."
        )

    def fails_alone(kind: str, state: str, floor: float) -> bool:
        alone = replace(options, **{"floor": (), "final_floor": (), kind: (f"{state}={floor!r}",)})
        return (
            PathSolver(problem.model, alone, solver.device).solve(point, False, SWEPT_INTERVALS)[0][0]
            is Status.INFEASIBLE
        )

    culprits = [floor for floor in floors if len(floors) == 1 or fails_alone(*floor)]
    (lightest,) = _constants(solver, [problem.limits[0, :, 0]])
    wanted, reached = [], []
    for kind, state, floor in culprits or floors:
        series = lightest["state"][state]
        wanted.append(f"the {kind.replace('_', ' ')} {state} >= {floor:g}")
        reached.append(
            f"{state} falls to {min(series):.6g}" if kind == "floor" else f"{state} ends at {series[-1]:.6g}"
        )
    return (
        f"{' and '.join(wanted)} cannot be met{'' if culprits else ' together'}: the optimiser finds no controls "
        f"within their bounds that do so until t = {solver.t_end:g}. With every control at its lower bound, "
        f"{' and '.join(reached)}. Lower the floor, or change the horizon."
    )
