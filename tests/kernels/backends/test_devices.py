"""The kernels that a GPU run leaves to XLA, as far as they can be checked without a GPU, and single precision."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from ecosweep import InputError
from ecosweep.kernels.backends import compiling
from ecosweep.kernels.backends.device import Device
from ecosweep.kernels.backends.fused.driver import survey_cuda
from ecosweep.kernels.delays import ensemble as delay_ensemble

LG, LG_AT_200 = "leslie-gower-effort", [1.2290209662, 1.6131049100, 0.7983677440]  # for a1 = 0.55


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_the_kernel_for_delays_lowers_for_cuda_with_no_host_call(integrate, monkeypatch, precision):
    def lower(key, build, arguments, device):
        with compiling.tracing_settings():
            raise LookupError(jax.export.export(jax.jit(build()), platforms=["cuda"])(*arguments).mlir_module())

    monkeypatch.setattr(delay_ensemble, "compiled", lower)
    with pytest.raises(LookupError, match="stablehlo.while") as lowered:
        integrate("mackey-glass", device=Device("gpu", precision), t_end=50, behaviour=False)
    assert "custom_call" not in str(lowered.value)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "options", "kernel"), [("mackey-glass", {}, "delay trajectory"), (LG, {"solver": "bosh3"}, "trajectory")]
)
def test_delays_and_other_solvers_fall_back_to_xla_and_say_so(integrate, monkeypatch, capsys, model, options, kernel):
    pytest.importorskip("warp")
    monkeypatch.setattr(compiling, "_fallen_back", set())
    options = options | {"t_end": 30, "rtol": 1e-6, "window": 0.0, "behaviour": False}
    found, expected = (integrate(model, device=Device(name), **options) for name in ("gpu-emulated", "cpu"))
    assert_allclose(found["final"], expected["final"], rtol=1e-6)
    (line,) = capsys.readouterr().err.splitlines()
    assert f"the {kernel} kernel is not fused" in line


@pytest.mark.slow
def test_float32_keeps_three_digits(integrate):
    found = integrate(LG, {"a1": 0.55}, Device(precision="float32"), t_end=200, window=1.0, behaviour=False)
    assert found["final"].dtype == found["average"].dtype == np.float32
    assert_allclose(found["final"][0], LG_AT_200, rtol=1e-3)


def test_a_missing_gpu_is_refused(integrate):
    if survey_cuda().problem is None:
        pytest.skip("this machine has a GPU")
    with pytest.raises(InputError, match=r"no GPU.*ecosweep\[cuda\]"):
        integrate(LG, device=Device("gpu"), t_end=1)
