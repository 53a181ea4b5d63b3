from pathlib import Path

import numpy as np
import pytest

from ecosweep.analyses.parameter_sets import points_with
from ecosweep.analyses.trajectories.batch import Trajectory
from ecosweep.analyses.trajectories.options import TrajectoryOptions
from ecosweep.kernels.backends.device import Device
from ecosweep.models.files.loading import read_model
from ecosweep.models.files.toml_reader import model_from_text

CASES = Path(__file__).parent.parent / "cases"


@pytest.fixture(scope="session")
def written():
    """A model from its tables, given as dictionaries, and `more` as text."""

    def build(equations, initial, parameters=(), outputs=(), domain="nonnegative", more=""):
        tables = {"equations": equations, "initial": initial, "parameters": parameters, "outputs": outputs}
        lines = [f'domain = "{domain}"']
        for title, table in tables.items():
            lines += [f"[{title}]", *(f'{key} = "{value}"' for key, value in dict(table).items())]
        return model_from_text("\n".join([*lines, more]), "written")

    return build


@pytest.fixture(scope="session")
def integrate():
    """The trajectory analysis of a model, a catalogue name or a case, at the points given column by column."""

    def run(model, varied=(), device=None, **options):
        if isinstance(model, str):
            model = read_model(case if (case := CASES / f"{model}.toml").exists() else model)
        columns = dict(varied)
        points = points_with(
            model, dict(zip(columns, np.broadcast_arrays(*map(np.atleast_1d, columns.values())), strict=True))
        )
        analysis = Trajectory(model, TrajectoryOptions(**options), device or Device(), points)
        solution = analysis.solve(points)
        return analysis.named(solution, {}) | {"attempts": solution.attempts, "pulse_counts": solution.pulses.T}

    return run


@pytest.fixture(scope="session")
def cases():
    return CASES


@pytest.fixture(scope="session")
def integrate_few(integrate):
    """The same, with the kernels that `simulate` uses: they compile several times as fast."""

    def run(model, varied=(), precision="float64", **options):
        return integrate(model, varied, Device(precision=precision, unoptimised=True), **options)

    return run
