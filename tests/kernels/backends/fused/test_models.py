"""Whole analyses on the emulated device beside the CPU. Every kernel must translate, and compile for real GPUs.

With ECOSWEEP_EVERY_CASE=1 this takes in every case without a delay, which costs a quarter of an hour.
"""

import os
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ecosweep.analyses.analysis import Points
from ecosweep.analyses.parameter_sets import default_points, points_with
from ecosweep.analyses.stability.batch import Stability, StabilityOptions
from ecosweep.analyses.trajectories.batch import Trajectory
from ecosweep.analyses.trajectories.options import TrajectoryOptions
from ecosweep.errors import InputError
from ecosweep.kernels.backends import compiling, kernel_cache
from ecosweep.kernels.backends.device import Device
from ecosweep.kernels.backends.fused.driver import compile_for
from ecosweep.kernels.backends.fused.launching import FusedKernel
from ecosweep.models.files.loading import catalogue, read_model
from ecosweep.models.files.toml_reader import model_from_text
from ecosweep.models.structure.reduction import structure_of

pytestmark = pytest.mark.slow
pytest.importorskip("warp")

CASES = Path(__file__).parents[3] / "cases"
MODELS = {}
for source in (*catalogue(), *(sorted(CASES.glob("*.toml")) if os.environ.get("ECOSWEEP_EVERY_CASE") else ())):
    with suppress(InputError):  # some cases are there to be refused
        if not (read := read_model(source)).lags:
            MODELS[Path(source).stem] = read
MANAGED = """
[equations]
N = "r*temp(t)*N*(1 - N/100) - where(N > limit, 0.3*N, 0)"

[parameters]
r = 0.4
limit = 40

[initial]
N = 20

[pulses.cull]
every = 3
set = { N = "0.7*N" }

[data.temp]
times = [0, 1, 2.5, 4, 5]
values = [1, 1.4, 0.8, 0.5, 1]
repeat = 5
"""


# Two stable states, roots of both signs on one face, a bound that cuts one off, and a fold at h = 0.
BISTABLE = """
[equations]
x = "h + r*x - x**3"
y = "y*(1 + x - y)"

[parameters]
h = 0.1
r = 1

[initial]
x = 0.5
y = 1

[bounds]
x = [-1.1, 5]

[outputs]
product = "h*x*y"
"""
COMPILED_FOR_GPUS = set()


@pytest.fixture
def compare(monkeypatch, tmp_path):
    def run(analysis, model, options, precision="float64", rtol=1e-6, points=None):
        monkeypatch.setattr(kernel_cache, "_loaded", {})
        monkeypatch.setattr(compiling, "_fallen_back", set())
        parameters, initial = (rows.repeat(24, axis=0) for rows in default_points(model))
        points = points or Points(parameters * np.random.default_rng(0).uniform(0.8, 1.2, parameters.shape), initial)
        on_cpu, emulated = (analysis(model, options, Device(p, precision), points) for p in ("cpu", "gpu-emulated"))
        found = emulated.compute(points, {})

        kernels = [kernel for kernel in kernel_cache.in_memory() if isinstance(kernel, FusedKernel)]
        assert kernels and not compiling._fallen_back
        for i, kernel in enumerate(kernels):
            if (kind := (kernel.title, precision)) not in COMPILED_FOR_GPUS or kernel.title == "trajectory":
                COMPILED_FOR_GPUS.add(kind)  # a map's takes long, so only the first model's is compiled
                for sm in (80, 90):
                    assert os.path.getsize(compile_for(kernel.translation.source, sm, str(tmp_path / str(i))))

        for rows in (slice(3, 4), slice(None, 9, -1)):
            for name, values in emulated.compute(Points(*(part[rows] for part in points)), {}).items():
                assert_array_equal(values, found[name][rows], err_msg=f"{name} depends on the other points")
        reference = on_cpu.compute(points, {})
        for name, expected in reference.items():
            assert found[name].dtype == expected.dtype, name
            if expected.dtype.kind == "f":
                atol = 1e-3 * rtol * np.where(np.isfinite(expected), abs(expected), 0).max()
                if name == "max_real" and "eigenvalue_real" in reference:  # a zero is one rounding of the largest
                    atol = max(atol, np.spacing(np.nanmax(abs(reference["eigenvalue_real"]), initial=0)))
                assert_allclose(found[name], expected, rtol, atol, err_msg=name)
            else:
                assert_array_equal(found[name], expected, err_msg=name)
        return found | {"kernels": [kernel.title for kernel in kernels]}

    return run


def test_unusual_points_of_a_map_go_to_the_general_method(compare):
    model, random = model_from_text(BISTABLE, "bistable"), np.random.default_rng(1)
    h, r = np.r_[0, 0, 2, -0.1, np.inf, random.uniform(0, 0.6, 27)], np.r_[0, 1, 3, 1, 1, random.uniform(0.3, 2, 27)]
    found = compare(Stability, model, StabilityOptions(slots=5), points=points_with(model, {"h": h, "r": r}))
    assert {"stability map", "search", "proof", "verdicts", "perturbations"} <= set(found["kernels"])
    assert {1, 2} <= set(found["n_stable"]) and len(set(found["status"])) == 3


@pytest.mark.parametrize(
    "name",
    [name for name, model in MODELS.items() if not (structure_of(model).reduced.depends_on_time or model.pulses)],
)
def test_a_map_has_the_cpus_verdicts(compare, name):
    found = compare(Stability, MODELS[name], StabilityOptions(keep_eigenvalues=True))
    assert found["kernels"] == ["stability map"] or name not in catalogue()


@pytest.mark.parametrize("name", MODELS)
def test_trajectories_have_the_cpus_statuses_and_numbers(compare, name):
    compare(Trajectory, MODELS[name], TrajectoryOptions(t_end=5, window=1.0, behaviour=False), rtol=1e-5)


def test_pulses_data_and_switches(compare):
    options = TrajectoryOptions(t_end=20, window=1.0, behaviour=False)
    assert (compare(Trajectory, model_from_text(MANAGED, "managed"), options)["status"] == 1).all()


def test_a_stiff_model_changes_to_the_implicit_method(compare):
    options = TrajectoryOptions(t_end=1000, window=0.0, behaviour=False)
    assert (compare(Trajectory, read_model(CASES / "robertson.toml"), options)["method"] == 3).all()


def test_float32(compare):
    model = model_from_text(BISTABLE, "bistable")
    compare(Stability, model, StabilityOptions(), "float32", 1e-2)
    compare(Trajectory, model, TrajectoryOptions(t_end=5, window=0.0, behaviour=False), "float32", 1e-3)
