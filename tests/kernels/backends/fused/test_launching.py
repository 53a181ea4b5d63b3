"""The launches, on the emulated device, and with the faults of a real one put in."""

from pathlib import Path
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from ecosweep.errors import ClusterError, InputError
from ecosweep.kernels.backends import compiling, kernel_cache
from ecosweep.kernels.backends.device import Device
from ecosweep.kernels.backends.fused import driver, launching
from ecosweep.kernels.backends.lanes import LaneKernel

pytest.importorskip("warp")

EMULATED = Device("gpu-emulated")
X, FLAGS, SHARED = np.arange(3000.0).reshape(3, 1000), np.arange(1000) % 3 == 0, [np.int8([1, 2, 3]), np.array(0.5)]


def mixed(x, flags, steps, half):
    return {"flags": ~flags, "x": jnp.where(flags, x * half, x + steps[:, None]), "small": (x % 100).astype(jnp.int8)}


def kernel(**options):
    return launching.fused_kernel("mixed", lambda: mixed, [X, FLAGS], SHARED, EMULATED, **options)


def assert_right(results, count=1000):
    x, flags = X[:, :count], FLAGS[:count]
    assert_array_equal(results["x"], np.where(flags, x / 2, x + [[1], [2], [3]]), strict=True)
    assert_array_equal(results["flags"], ~flags, strict=True)
    assert_array_equal(results["small"], np.int8(x % 100), strict=True)


@pytest.fixture(autouse=True)
def new_process(monkeypatch):
    monkeypatch.setattr(kernel_cache, "_loaded", {})
    monkeypatch.setattr(compiling, "_fallen_back", set())


@pytest.mark.parametrize("item_first", [False, True])
def test_any_number_of_items_of_mixed_types(item_first):
    for count in (0, 1, 7, 1000):
        results = kernel(item_first=item_first)([X[:, :count], FLAGS[:count]], SHARED)
        assert_right(results, count)
    assert results["x"].T.flags.c_contiguous == item_first


def test_a_kernel_is_translated_once_and_keeps_its_own_code(monkeypatch):
    first = kernel()
    other = launching.fused_kernel("doubling", lambda: lambda x, *_: 2 * x, [X, FLAGS], SHARED, EMULATED)
    assert_array_equal(other([X, FLAGS], SHARED), 2 * X)
    assert_right(first([X, FLAGS], SHARED))
    monkeypatch.setattr(kernel_cache, "_loaded", {})
    monkeypatch.setattr(launching, "translate", None)
    assert_right(kernel()([X, FLAGS], SHARED))


def test_a_damaged_file_of_warps_is_replaced():
    module = kernel()._kernel.module
    files = list(Path(driver.warp().config.kernel_cache_dir).glob(f"wp_{module.name}_*/*.o"))
    module.unload()
    kernel_cache._loaded.clear()
    for path in files:
        path.write_bytes(b"")
    assert_right(kernel()([X, FLAGS], SHARED))
    assert any(path.exists() and path.stat().st_size for path in files)


def test_slow_items_get_short_launches_and_quick_ones_long(monkeypatch):
    wp, clock, sizes = driver.warp(), SimpleNamespace(now=0.0, per_item=None), []
    launch = wp.launch

    def timed(kernel, size, *args, **options):
        sizes.append(size)
        clock.now += size * clock.per_item
        launch(kernel, size, *args, **options)

    monkeypatch.setattr(wp, "launch", timed)
    monkeypatch.setattr(launching, "time", SimpleNamespace(perf_counter=lambda: clock.now))
    for clock.per_item, largest in ((launching.LAUNCH_SECONDS / 130, 128), (1e-9, 768), (1e-9, 1000)):
        sizes.clear()
        assert_right(kernel()([X, FLAGS], SHARED))
        assert sum(sizes) == 1000 and max(sizes) == largest


def with_memory(monkeypatch, most_bytes):
    wp, asked = driver.warp(), []
    empty = wp.empty

    def scarce(size, **options):
        asked.append(size)
        if size > most_bytes:
            raise RuntimeError(f"Failed to allocate {size} bytes on device 'cuda:0'")
        return empty(size, **options)

    monkeypatch.setattr(wp, "empty", scarce)
    return asked


def test_running_out_of_memory_halves_the_batch_for_good(monkeypatch):
    asked = with_memory(monkeypatch, 8000)
    for _ in range(2):
        assert_right(kernel()([X, FLAGS], SHARED))
    assert [size for size in asked if size > 8000] == [25 * 1000, 25 * 500]


def test_a_device_with_no_memory_left_is_a_clear_error(monkeypatch):
    with_memory(monkeypatch, 0)
    with pytest.raises(ClusterError, match="mixed kernel failed.*Failed to allocate.*Free the GPU's memory"):
        kernel()([X, FLAGS], SHARED)


@pytest.mark.parametrize("step", ["load_module", "copy", "launch", "synchronize_device"])
def test_a_failure_of_the_driver_is_a_clear_error(monkeypatch, step):
    def fail(*_, **__):
        raise RuntimeError("Warp CUDA error 719: unspecified launch failure")

    monkeypatch.setattr(driver.warp(), step, fail)
    with pytest.raises(ClusterError, match="error 719.*What is stored is kept.*ecosweep devices --check"):
        kernel()([X, FLAGS], SHARED)


def test_what_cannot_be_translated_runs_on_xla_and_says_so_once(capsys):
    sorting = LaneKernel("sorting", lambda _: lambda x: jnp.sort(x, 0), 2**16)
    for _ in range(2):
        assert_array_equal(sorting.run([X[::-1]], [], EMULATED), X)
    said = "ecosweep: the sorting kernel is not fused, since it has the operation 'sort'. XLA runs it on the CPU.\n"
    assert capsys.readouterr() == ("", said)


@pytest.mark.parametrize(
    ("toolkit", "version", "architectures", "cause"),
    [
        (None, None, [], "no CUDA on this system"),
        ((13, 4), None, [], "no NVIDIA driver"),
        ((13, 4), (12, 8), [], "driver is for CUDA 12.8, and 13.0 is needed"),
        ((13, 4), (13, 0), [], "shows none"),
        ((13, 4), (13, 0), [61], "Card is sm_61, and the compiler needs sm_75"),
    ],
)
def test_a_gpu_that_cannot_be_used_is_refused_with_the_cause(monkeypatch, toolkit, version, architectures, cause):
    wp = driver.warp()
    cards = [SimpleNamespace(name="Card", arch=arch, total_memory=2**33, sm_count=20) for arch in architectures]
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setattr(wp, "get_cuda_toolkit_version", lambda: toolkit)
    monkeypatch.setattr(wp, "get_cuda_driver_version", lambda: version)
    monkeypatch.setattr(wp, "get_cuda_supported_archs", lambda: [75, 80, 90])
    monkeypatch.setattr(wp, "get_cuda_devices", lambda: cards)
    with pytest.raises(InputError, match=cause):
        driver.require_fused.__wrapped__(Device("gpu"))


@pytest.mark.parametrize(("platform", "extra"), [("gpu", "cuda"), ("gpu-emulated", "emulated")])
def test_without_warp_the_message_names_the_extra(monkeypatch, platform, extra):
    def missing():
        raise ModuleNotFoundError("warp")

    monkeypatch.setattr(driver, "warp", missing)
    with pytest.raises(InputError, match=rf"not installed. Run: pip install 'ecosweep\[{extra}\]'"):
        driver.require_fused.__wrapped__(Device(platform))
