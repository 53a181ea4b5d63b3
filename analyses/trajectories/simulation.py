"""The results of one trajectory, as plain arrays. Importing xarray would take as long as computing them."""

import json
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...kernels.status import Status
from .batch import Trajectory
from .behaviour import behaviour_details

if TYPE_CHECKING:
    import xarray as xr

    from ...kernels.integration.solving import Solution


class Labelled(NamedTuple):
    dims: tuple[str, ...]
    values: np.ndarray
    description: str


@dataclass(frozen=True)
class Simulation:
    """Indexing by name gives a variable's values, or a dimension's labels."""

    variables: dict[str, Labelled]
    labels: dict[str, np.ndarray]
    attrs: dict[str, Any]

    @classmethod
    def of(cls, analysis: Trajectory, solution: "Solution") -> "Simulation":
        model, results, labels = analysis.model, analysis.named(solution, {}), dict(analysis.labels())
        found: dict[str, Any] = {
            "status": ((), Status(results["status"][0]).name.lower(), "what became of the trajectory")
        }
        for variable in analysis.variables():
            if variable.name == "reached_slot":  # there are no slots without the stability analysis
                continue
            value = results[variable.name][0]
            value = variable.flags[value] if variable.flags and not variable.dims else value
            found[variable.name] = (variable.dims, value, variable.description)
        if model.pulses:
            labels["pulse"] = np.array([pulse.name for pulse in model.pulses])
            found["pulses"] = (("pulse",), solution.pulses[:, 0].astype(int), "how often it has fired")
        found |= behaviour_details(solution)
        variables = {name: Labelled(dims, np.asarray(values), text) for name, (dims, values, text) in found.items()}
        settings = {key: value for key, value in analysis.settings().items() if value is not None and key != "times"}
        origin = {"model": model.name, "model_text": model.text, "parameters": json.dumps(dict(model.parameters))}
        return cls(variables, labels, origin | settings | {"initial": json.dumps(dict(model.initial))})

    def __getitem__(self, name: str) -> np.ndarray:
        return self.variables[name].values if name in self.variables else self.labels[name]

    def __contains__(self, name: str) -> bool:
        return name in self.variables or name in self.labels

    def dataset(self) -> "xr.Dataset":
        import xarray as xr

        variables = {name: (dims, values, {"long_name": text}) for name, (dims, values, text) in self.variables.items()}
        return xr.Dataset(variables, self.labels, self.attrs)
