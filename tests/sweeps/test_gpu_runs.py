"""Whole sweeps with `--device gpu-emulated`, on a model whose kernels are quick to compile."""

import numpy as np
import pytest
import xarray as xr

import ecosweep as es
from ecosweep.cli.main import main
from ecosweep.errors import ClusterError
from ecosweep.kernels.backends.fused import driver, launching
from ecosweep.sweeps.chunking import WIDE_CHUNK, choose_block

pytest.importorskip("warp")

TEXT = '[equations]\nN = "r*N*(1 - N/10) - h*N"\n[parameters]\nr = 1\nh = 0.2\n[initial]\nN = 1\n'
VARY = {"h": np.linspace(0, 1.5, 16), "r": np.linspace(0.5, 1, 11)}  # with r = h at several points


@pytest.fixture
def model(tmp_path):
    (tmp_path / "fishery.toml").write_text(TEXT)
    return str(tmp_path / "fishery.toml")


def emulated(model, **options):
    return es.sweep(model, VARY, device="gpu-emulated", workers=1, **options)


def test_a_gpu_gets_large_chunks_unless_its_points_are_costly():
    assert choose_block((2**24,), 1e-5, 300, 12, wide=True) == (WIDE_CHUNK,)
    assert choose_block((2**14,), 1.0, 300, 12, wide=True) == (256,)


@pytest.mark.slow
def test_the_closed_forms_come_out_with_the_same_bits_in_any_chunks(model):
    whole, in_chunks = (emulated(model, t_end=3, behaviour=False, chunk_points=n) for n in (None, 7))
    xr.testing.assert_equal(whole, in_chunks)
    map_alone = emulated(model, chunk_points=50)
    xr.testing.assert_equal(map_alone, whole[list(map_alone.data_vars)])

    growth = (whole.r - whole.h).transpose("h", "r")
    capacity, clear = 10 * growth / whole.r, abs(growth) > 1e-9
    assert ((whole.n_equilibria == 1 + (growth > 0)) | ~clear).all()
    np.testing.assert_allclose(whole.equilibrium.isel(slot=1, state=0), capacity.where(growth > 1e-9), 1e-12)
    final = capacity / (1 + (capacity - 1) * np.exp(-3 * growth))
    np.testing.assert_allclose(whole.final.isel(state=0).where(clear), final.where(clear), 1e-6)


@pytest.mark.slow
def test_a_coefficient_that_underflows_leaves_the_point_unproved(tmp_path):
    (path := tmp_path / "inflow.toml").write_text('[equations]\nN = "a*a - N"\n[parameters]\na = 0\n[initial]\nN = 1\n')
    found = es.sweep(str(path), {"a": [0, 1e-200, 2]}, device="gpu-emulated", workers=1)
    assert found.complete.values.tolist() == [1, 0, 1]


@pytest.mark.slow
def test_a_device_with_wrong_answers_computes_no_chunk(model, tmp_path, monkeypatch, capsys):
    batch = launching.FusedKernel._batch

    def faulty(*args):
        return [array * 1.01 if array.dtype.kind == "f" else array for array in batch(*args)]

    monkeypatch.setattr(launching.FusedKernel, "_batch", faulty)
    assert main(["run", model, "--vary", "h=0:0.5:40", "--device", "gpu-emulated", "-o", str(tmp_path / "a.zarr")]) == 1
    said = capsys.readouterr().err
    assert "does not give the answers of the CPU" in said and "equilibrium differs at 40 of 40 points" in said
    assert not (tmp_path / "a.zarr").exists()


@pytest.mark.slow
def test_a_run_that_the_driver_ends_keeps_its_chunks_and_resumes(model, tmp_path, monkeypatch):
    store, launch = tmp_path / "a.zarr", driver.warp().launch

    def failing(*args, **options):
        if len(list(store.glob("status/c*"))) >= 2:
            raise RuntimeError("Warp CUDA error 999: unknown error")
        launch(*args, **options)

    with monkeypatch.context() as patch, pytest.raises(ClusterError, match="error 999.*What is stored is kept"):
        patch.setattr(driver.warp(), "launch", failing)
        emulated(model, store=store, chunk_points=11)
    assert 22 <= int((es.open_store(store).status != 0).sum()) < 176
    xr.testing.assert_equal(emulated(model, store=store, chunk_points=11).load(), emulated(model))


def test_a_missing_gpu_is_refused_before_a_store_is_made(model, tmp_path, capsys):
    if driver.survey_cuda().problem is None:
        pytest.skip("this machine has a GPU")
    assert main(["run", model, "--vary", "h=0:1:4", "--device", "gpu", "-o", str(tmp_path / "a.zarr")]) == 2
    assert "no GPU can be used here" in capsys.readouterr().err and not (tmp_path / "a.zarr").exists()
