"""A made-up sweep whose every value follows from its point, so that a test can work out what a store must hold."""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from ecosweep.models.results import regime
from ecosweep.models.results.variables import Variable
from ecosweep.storage.extension import StoredResults, extension_folder, put_in_place
from ecosweep.storage.schema import Grid, Layout, PointList
from ecosweep.storage.store import Store
from ecosweep.storage.writing import open_for_run, planned_store, settled

VERDICTS = {-1: "undecided_or_unused", 0: "not_stable", 1: "stable"}
VARIABLES = (
    Variable("status", (), "int8", 0, "status", {0: "not_computed", 1: "ok", 4: "blow_up", 9: "inferred"}),
    Variable("n_stable", (), "int16", -1, "stable equilibria"),
    Variable("regime", (), "int64", regime.NOT_COMPUTED, "regime"),
    Variable("equilibrium", ("slot", "state"), "float64", np.nan, "equilibria"),
    Variable("equilibrium_output", ("slot", "output"), "float64", np.nan, "outputs"),
    Variable("max_real", ("slot",), "float64", np.nan, "largest real part"),
    Variable("stable", ("slot",), "int8", -1, "verdict", VERDICTS),
    Variable("hurwitz", ("slot",), "int8", -1, "verdict", VERDICTS),
    Variable("kind", ("slot",), "int8", 0, "kind", {0: "unused", 1: "stable_node", 2: "saddle"}),
    Variable("final", ("state",), "float64", np.nan, "final state"),
    Variable("final_output", ("output",), "float64", np.nan, "final outputs"),
)


class Toy:
    """(a, 0) is stable if a > 0.5. (a, b) exists if b > 1, and is stable if a < 0.7. Runs with b > 3.9 blow up."""

    a, b = np.linspace(0.1, 0.9, 11), np.geomspace(0.25, 4, 7)

    def layout(self, **changes):
        sweep = {
            "model": "toy",
            "model_text": '[equations]\nu = "a - u"\nv = "v*(b - v)"\n',
            "equations": "digest",
            "domain": "nonnegative",
            "fixed": {"k1": 0.25, "initial_u": 1.0},
            "analyses": {"trajectory": {"rtol": 1e-7, "times": (1.0, 2.0)}},
            "precision": "float64",
            "device": "cpu",
        }
        sweep |= {key: changes.pop(key) for key in list(changes) if key in (*sweep, "adaptive")}
        labels = {"state": np.array(["u", "v"]), "output": np.array(["catch"]), "slot": np.arange(3)}
        layout = Layout(Grid({"a": self.a, "b": self.b}), frozenset("b"), (4, 3), labels, VARIABLES, sweep, {"x": "1"})
        return replace(layout, **changes)

    def small(self, **changes):
        """Two chunks of three variables, for tests that try every step."""
        variables = tuple(variable for variable in VARIABLES if variable.name in ("status", "regime", "final"))
        return self.layout(chunks=(6, 7), variables=variables, **changes)

    def table(self, size=50):
        columns = dict(zip("ab", np.random.default_rng(0).uniform([0, 0], [1, 4], (size, 2)).T, strict=True))
        points = PointList(("a", "b"), size, lambda i, j: {k: v[i:j] for k, v in columns.items()}, "a table")
        return self.layout(points=points, chunks=(max(16, size // 4),)), columns

    def compute(self, a, b):
        equilibrium = np.full((len(a), 3, 2), np.nan)
        equilibrium[:, 0] = np.stack([a, 0 * b], axis=1)
        equilibrium[b > 1, 1] = np.stack([a, b], axis=1)[b > 1]
        max_real = np.stack([0.5 - a, np.where(b > 1, a - 0.7, np.nan), np.nan * a], axis=1)
        stable = np.where(np.isnan(max_real), -1, max_real < 0).astype(np.int8)
        final = np.where((b > 3.9)[:, None], np.nan, np.stack([a * b, a + b], axis=1))
        return {
            "status": np.where(b > 3.9, 4, 1),
            "n_stable": (stable == 1).sum(axis=1),
            "regime": regime.encode(np.tile([1, 3, 0], (len(a), 1)), stable == 1, 2),
            "equilibrium": equilibrium,
            "equilibrium_output": equilibrium.sum(axis=2, keepdims=True),
            "max_real": max_real,
            "stable": stable,
            "hurwitz": stable,
            "kind": np.choose(stable + 1, [0, 2, 1]),
            "final": final,
            "final_output": 2 * final[:, :1],
        }

    def expected(self):
        a, b = (mesh.ravel() for mesh in np.meshgrid(self.a, self.b, indexing="ij"))
        return {name: values.reshape(11, 7, *values.shape[1:]) for name, values in self.compute(a, b).items()}

    def run(self, location, layout=None, only=None, **options):
        """Compute the missing chunks, or those of them in `only`. Returns their numbers."""
        with open_for_run(location, layout or self.layout(), **options) as run:
            numbers = [number for number in run.missing() if only is None or number in only]
            for number in numbers:
                run.writer.write(number, self.compute(**run.writer.points(number)))
            run.finish()
        return numbers

    def narrow(self):
        """`small` without its first values of a, in chunks that do not line up with its own."""
        return replace(self.small(points=Grid({"a": self.a[3:], "b": self.b})), chunks=(5, 7))

    def extend(self, location):
        """Extend a store of `narrow` to `small`, and compute only the points that it lacks."""
        old, layout = settled(location, Store.open(location)), self.small()
        if old.tiling.shape == (11, 7):
            return self.run(location, layout)
        stored = StoredResults.under(old, layout)
        with open_for_run(extension_folder(old, planned_store(location, layout)), layout) as run:
            for number in run.missing():
                values = stored.at(run.writer.store.tiling.slices(number))
                new = values["status"] == 0
                found = (
                    self.compute(**{name: x[new] for name, x in run.writer.points(number).items()}) if new.any() else {}
                )
                for name in values.keys() & found.keys():
                    values[name][new] = found[name]
                run.writer.write(number, values)
            assert run.finish()
        put_in_place(old, run.writer.store)

    def check(self, dataset):
        """Every point that reads as computed has all its values. Returns how many there are."""
        computed = dataset["status"].values != 0
        for name, values in self.expected().items():
            if name in dataset.attrs["results"].split():
                np.testing.assert_array_equal(dataset[name].values[computed], values[computed], err_msg=name)
        return computed.sum()

    def script(self, code):
        """A command that runs the code in a new process, with `toy` defined."""
        return [sys.executable, "-c", f"import runpy\ntoy = runpy.run_path({__file__!r})['Toy']()\n{code}"]


@pytest.fixture(scope="session")
def toy():
    return Toy()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "toy.zarr"


@pytest.fixture
def finished(toy, path):
    toy.run(path)
    return path


@pytest.fixture(scope="session")
def files():
    """The bytes of every file under a folder."""
    return lambda root: {str(p.relative_to(root)): p.read_bytes() for p in Path(root).rglob("*") if p.is_file()}


@pytest.fixture
def command(capsys):
    """Run `ecosweep` in this process. Returns the exit status, standard output and standard error."""
    from ecosweep.cli.main import main

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return run
