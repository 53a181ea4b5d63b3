"""What can be checked of the GPU path without a GPU."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from ecosweep import InputError
from ecosweep.kernels.backends.compiling import tracing_settings
from ecosweep.kernels.backends.device import Device
from ecosweep.kernels.integration.event_functions import with_section
from ecosweep.kernels.integration.loop import build_kernel
from ecosweep.kernels.integration.members import RowLayout, StepLimits
from ecosweep.kernels.integration.methods import LANE_METHODS, batch_for
from ecosweep.kernels.integration.system import OdeSystem
from ecosweep.models.files.loading import read_model

LG, LG_AT_200 = "leslie-gower-effort", [1.2290209662, 1.6131049100, 0.7983677440]  # for a1 = 0.55


@pytest.mark.parametrize("precision", ["float64", "float32"])
@pytest.mark.parametrize("method", LANE_METHODS)
@pytest.mark.parametrize("observing", [False, True])
def test_kernels_lower_for_cuda_with_no_host_call(method, observing, precision):
    system, device = OdeSystem(read_model("threshold-delay")), Device("gpu", precision)
    system = with_section(system) if observing else system
    layout, (lanes, size) = RowLayout(system), batch_for(method, len(system.states), device)
    shapes = (
        (layout.solver_state_rows + observing * layout.summary_rows, size),
        (layout.given_rows, size),
        (len(StepLimits._fields),),
    )
    args = *(jax.ShapeDtypeStruct(shape, precision) for shape in shapes), jax.ShapeDtypeStruct((), np.int32)
    with tracing_settings():
        kernel = jax.jit(build_kernel(system, method, observing, lanes, device))
        exported = jax.export.export(kernel, platforms=["cuda"])(*args)
    text = exported.mlir_module()
    assert "stablehlo.while" in text and "custom_call" not in text
    assert exported.out_avals[0].dtype == precision


@pytest.mark.slow
def test_the_layout_for_a_gpu_gives_the_same_answers(integrate):
    columns, options = {"a1": np.linspace(0.4, 0.7, 50)}, {"t_end": 10, "window": 1.0, "behaviour": False}
    wide, narrow = (integrate(LG, columns, Device(tuned_for=kind), **options) for kind in ("gpu", None))
    for name in ("final", "minimum", "average_output"):
        assert_allclose(wide[name], narrow[name], rtol=1e-7, atol=1e-9)


@pytest.mark.slow
def test_float32_keeps_three_digits(integrate):
    found = integrate(LG, {"a1": 0.55}, Device(precision="float32"), t_end=200, window=1.0, behaviour=False)
    assert found["final"].dtype == found["average"].dtype == np.float32
    assert_allclose(found["final"][0], LG_AT_200, rtol=1e-3)


@pytest.mark.skipif(jax.default_backend() == "gpu", reason="this machine has a GPU")
def test_a_missing_gpu_is_refused(integrate):
    with pytest.raises(InputError, match=r"no GPU.*ecosweep\[cuda\]"):
        integrate(LG, device=Device("gpu"), t_end=1)
