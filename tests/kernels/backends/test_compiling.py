import os
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest

from ecosweep.kernels.backends import compiling
from ecosweep.kernels.backends.device import Device

X = np.arange(3.0)


@pytest.fixture
def double(tmp_path, monkeypatch):
    """Doubles X as a new process would, and says whether the kernel had to be built."""
    monkeypatch.setenv("ECOSWEEP_CACHE", str(tmp_path / "cache"))

    def run(key="double", x=X):
        built = []
        monkeypatch.setattr(compiling, "_loaded", {})
        result = compiling.compiled(key, lambda: built.append(key) or (lambda x: 2 * x), (x,), Device())(x)
        assert result.dtype == np.float64 and (result == 2 * x).all()
        return bool(built)

    return run


def test_a_kernel_is_built_once_for_each_key_and_shape(double):
    assert [double(), double(), double("other"), double(x=np.ones(4)), double()] == [True, False, True, True, False]
    assert jnp.ones(1).dtype == np.float32


@pytest.mark.parametrize("damage", [lambda data: data[:100], lambda data: b"", lambda data: data[:-1] + b"?"])
def test_a_damaged_file_is_replaced(double, tmp_path, damage):
    double()
    (path,) = (tmp_path / "cache").iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert [double(), double()] == [True, False]


def test_a_cache_that_cannot_be_written_only_costs_time(double, tmp_path):
    (tmp_path / "cache").write_text("a file, not a folder")
    assert [double(), double()] == [True, True]


def test_the_cache_is_kept_within_its_size(double, tmp_path, monkeypatch):
    double()
    (oldest,) = (tmp_path / "cache").iterdir()
    os.utime(oldest, (0, 0))
    monkeypatch.setattr(compiling, "CACHE_BYTES", 1.5 * oldest.stat().st_size)
    double("other")
    assert not oldest.exists() and not double("other")


@pytest.mark.slow
def test_a_kernel_that_calls_lapack_loads_in_a_new_process(tmp_path):
    script = (
        "import jax.numpy as jnp, numpy as np; from ecosweep.kernels.backends.compiling import compiled, Device;"
        "a = 4 * np.eye(2);"
        "print(compiled('inverse', lambda: print('built') or jnp.linalg.inv, (a,), Device())(a)[0, 0])"
    )
    env = os.environ | {"ECOSWEEP_CACHE": str(tmp_path)}
    printed = [subprocess.check_output([sys.executable, "-c", script], env=env, text=True).split() for _ in range(2)]
    assert printed == [["built", "0.25"], ["0.25"]]
