import jax
import numpy as np
import pytest

from ecosweep.kernels.backends.compiling import tracing_settings
from ecosweep.kernels.backends.device import Device
from ecosweep.kernels.equilibria.search import search_kernel
from ecosweep.kernels.equilibria.system import system_of
from ecosweep.kernels.stability.perturbations import perturbation_kernel
from ecosweep.kernels.stability.verdicts import verdict_kernel
from ecosweep.models.files.loading import read_model


def lowered(function, *arguments):
    with tracing_settings():
        return jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()


def test_the_check_would_catch_lapack():
    with tracing_settings():
        text = jax.jit(jax.numpy.linalg.eigvals).trace(np.eye(3)).lower(lowering_platforms=("cuda",)).as_text()
    assert "custom_call" in text


@pytest.mark.parametrize(("name", "precision"), [("stage-reserve", "float64"), ("threshold-delay", "float32")])
def test_the_kernels_of_a_map_make_no_host_call(name, precision):
    model, device = read_model(name), Device("gpu", precision)
    system = system_of(model)
    state, coefficients = np.ones((len(model.states), 1)), np.ones((len(system.coefficients), 1))
    kernels = [
        (
            search_kernel(system, 4),
            [coefficients, np.int8(state), state[0] > 0, *np.int32(state[:2])],
            [state[:, 0]] * 2,
        ),
        (verdict_kernel(system), [coefficients, state, state], []),
    ]
    if precision == "float64":
        items = [np.ones((len(model.parameters) + 1, 1)), state, state, state > 0, state, np.ones((3, 1)), state[0] > 0]
        kernels.append((perturbation_kernel(model), items, []))
    for kernel, items, shared in kernels:
        text = lowered(kernel.batched(device), *kernel.arguments(items, shared, device))
        assert "stablehlo.while" in text
        assert "custom_call" not in text
        assert ("xf64>" in text) == (precision == "float64")
