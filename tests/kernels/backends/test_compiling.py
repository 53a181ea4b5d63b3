import os
import subprocess
import sys
import threading
import time

import jax.numpy as jnp
import numpy as np
import pytest

from ecosweep.kernels.backends import compiling, kernel_cache, notices
from ecosweep.kernels.backends.device import Device

X = np.arange(3.0)


@pytest.fixture
def double(tmp_path, monkeypatch):
    """Doubles X as a new process would, and says whether the kernel had to be built."""
    monkeypatch.setenv("ECOSWEEP_CACHE", str(tmp_path / "cache"))

    def run(key="double", x=X, factor=2):
        built = []
        monkeypatch.setattr(kernel_cache, "_loaded", {})
        result = compiling.compiled(key, lambda: built.append(key) or (lambda x: factor * x), (x,), Device())(x)
        assert result.dtype == np.float64 and (result == factor * x).all()
        return bool(built)

    return run


def test_a_kernel_is_built_once_for_each_key_and_shape(double):
    assert [double(), double(), double("other"), double(x=np.ones(4)), double()] == [True, False, True, True, False]
    assert jnp.ones(1).dtype == np.float32


@pytest.mark.parametrize("damage", [lambda data: data[:50], lambda data: b"", lambda data: data[:-1] + b"?"])
@pytest.mark.parametrize("which", [min, max])
def test_a_damaged_file_is_replaced(double, tmp_path, damage, which):
    double()
    path = which((tmp_path / "cache").iterdir(), key=os.path.getsize)  # the kernel's name, or its machine code
    path.write_bytes(damage(path.read_bytes()))
    assert [double(), double()] == [True, False]


def test_a_cache_that_cannot_be_written_only_costs_time(double, tmp_path):
    (tmp_path / "cache").write_text("a file, not a folder")
    assert [double(), double()] == [True, True]


def test_the_cache_is_kept_within_its_size(double, tmp_path, monkeypatch):
    double()
    oldest = list((tmp_path / "cache").iterdir())
    for path in oldest:
        os.utime(path, (0, 0))
    room = sum(max(path.stat().st_size, kernel_cache.SMALLEST_FILE_BYTES) for path in oldest)
    monkeypatch.setattr(kernel_cache, "CACHE_BYTES", room + 1000)
    double("triple", factor=3)
    assert not any(path.exists() for path in oldest) and not double("triple", factor=3)


def test_other_source_that_traces_to_the_same_program_is_not_compiled_again(double, monkeypatch):
    double()
    monkeypatch.setattr(kernel_cache, "_source", lambda: "edited")
    monkeypatch.setattr(compiling, "_compile", None)
    assert [double(), double()] == [True, False]


@pytest.mark.parametrize("package", ["diffrax", "optimistix", "lineax", "equinox", "jaxlib"])
def test_a_new_version_of_a_library_traces_the_kernel_again(double, monkeypatch, package):
    double()
    known = kernel_cache._versions
    monkeypatch.setattr(
        kernel_cache, "_versions", lambda *names: known(*names) | dict.fromkeys({package} & {*names}, "99")
    )
    assert double()


def test_two_kernels_compile_side_by_side_and_each_once(tmp_path, monkeypatch):
    monkeypatch.setenv("ECOSWEEP_CACHE", str(tmp_path))
    both_building, built = threading.Barrier(2, timeout=60), []

    def kernel(factor):
        def build():
            both_building.wait()
            built.append(factor)
            return lambda x: factor * x

        return compiling.compiled(f"side by side {factor} {tmp_path}", build, (X,), Device())

    compiling.compile_ahead(str(tmp_path), Device(), lambda: kernel(3))
    assert (kernel(2)(X) + kernel(3)(X) == 5 * X).all() and sorted(built) == [2, 3]


def test_a_slow_compilation_is_announced_on_standard_error(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("ECOSWEEP_CACHE", str(tmp_path))
    monkeypatch.setattr(notices, "_everywhere", True)
    monkeypatch.setattr(notices, "SILENT_SECONDS", 0)
    monkeypatch.setattr(kernel_cache, "_made", {})
    heard = []

    def build():
        for _ in range(6000):
            heard.append(capsys.readouterr())
            if heard[-1].err:
                break
            time.sleep(0.01)
        return jnp.sin

    compiling.compiled(repr(("delay trajectory", str(tmp_path))), build, (X,), Device())
    assert "compiling the delay trajectory kernel" in heard[-1].err and not heard[-1].out


def test_an_unoptimised_kernel_is_kept_apart_from_a_sweeps(tmp_path, monkeypatch):
    monkeypatch.setenv("ECOSWEEP_CACHE", str(tmp_path))
    for device in (Device(), Device(unoptimised=True)):
        assert np.allclose(compiling.compiled(str(tmp_path), lambda: jnp.exp, (X,), device)(X), np.exp(X))
    assert len(list(tmp_path.iterdir())) == 4


def in_new_processes(count, build, **variables):
    """Starts processes that each print their kernel's result."""
    script = (
        "import time, jax.numpy as jnp, numpy as np; from ecosweep.kernels.backends.compiling import compiled, Device;"
        f"a = 4 * np.eye(2); print(compiled('kernel', lambda: print('built') or {build}, (a,), Device())(a)[0, 0])"
    )
    env = os.environ | {name: str(value) for name, value in variables.items()}
    command = [sys.executable, "-c", script]
    started = [subprocess.Popen(command, env=env, text=True, stdout=subprocess.PIPE) for _ in range(count)]
    return sorted(word for process in started for word in process.communicate(timeout=300)[0].split())


@pytest.mark.slow
def test_processes_that_start_together_compile_once_and_the_other_links_lapack(tmp_path):
    assert in_new_processes(2, "time.sleep(3) or jnp.linalg.inv", ECOSWEEP_CACHE=tmp_path) == ["0.25", "0.25", "built"]


@pytest.mark.slow
def test_a_kernel_from_jaxs_own_cache_does_not_spoil_ours(tmp_path):
    jax_cache = {"JAX_COMPILATION_CACHE_DIR": tmp_path / "jax", "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": 0}
    for folder in ("first", "second", "second"):
        assert "2.0" in in_new_processes(1, "jnp.sqrt", ECOSWEEP_CACHE=tmp_path / folder, **jax_cache)
