"""The rows that describe each member of an ensemble, as one table that moves between the host and a kernel."""

from typing import Any, NamedTuple

from .system import OdeSystem


class SolverState(NamedTuple):
    """All that is needed to carry on, so that a pause changes no bit of the result. The last axis is the member."""

    t: Any
    h: Any  # the step that the error allows; negative once a population must pass to its logarithm
    allowance: Any  # the attempts left before the host looks at the member again
    y: Any  # [state, member]
    f: Any  # [state, member], the rates at y
    modes: Any  # [mode, member]
    aim: Any  # [0 or 1, member], the step that should end on a switch; only a model with events has the row
    flips: Any  # [0 or 1, member], the changes of mode since the last step; infinite once it has been halted
    unsettled: Any  # [0 or 1, member], 1 if a pulse may be due now; only a model with pulses has the row


class Reductions(NamedTuple):
    """Reductions so far, as [quantity, member] with the states first and then the outputs."""

    minimum: Any
    maximum: Any
    integral: Any


class FixedInputs(NamedTuple):
    """What a kernel reads of a member and never changes."""

    opening_atol: Any  # for a state that is exactly zero, where a relative error means nothing
    atol: Any  # [state, member]
    constants: Any  # [constant, member]


class StepLimits(NamedTuple):
    """The numbers that all members of one call share."""

    until: Any
    horizon: Any  # the length of the whole run
    rtol: Any
    max_step: Any
    regrouping_cost: Any  # the idle lane-steps that a block puts up with for each lane still at work


class RowLayout:
    """Names the rows of the tables. For a NumPy table the parts are views, so writing to them changes the table."""

    def __init__(self, system: OdeSystem) -> None:
        states, modes = len(system.states), len(system.switches.modes)
        events, pulses = int(system.has_events), min(len(system.pulses), 1)
        self._solver_state = (None, None, None, states, states, modes, events, events, pulses)
        self._summary = (states + len(system.outputs),) * 3
        self._fixed_inputs = (None, states, len(system.constants))
        self.solver_state_rows, self.summary_rows, self.fixed_rows = map(
            _height, (self._solver_state, self._summary, self._fixed_inputs)
        )

    def solver_state(self, table: Any) -> SolverState:
        return SolverState(*_split(table, self._solver_state))

    def summary(self, table: Any) -> Reductions:
        return Reductions(*_split(table[self.solver_state_rows :], self._summary))

    def fixed_inputs(self, table: Any) -> FixedInputs:
        return FixedInputs(*_split(table, self._fixed_inputs))


def _height(heights: tuple[int | None, ...]) -> int:
    return sum(1 if height is None else height for height in heights)


def _split(table: Any, heights: tuple[int | None, ...]) -> list[Any]:
    starts = [_height(heights[:i]) for i in range(len(heights))]
    return [table[i] if height is None else table[i : i + height] for i, height in zip(starts, heights, strict=True)]
