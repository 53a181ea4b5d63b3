"""Imports run one way, and the light layers stay free of JAX."""

import ast
import subprocess
import sys
from collections import Counter
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import ecosweep

ROOT = Path(ecosweep.__file__).parent
MAY_IMPORT = {
    "models": set(),
    "cluster": set(),
    "kernels": {"models"},
    "storage": {"models"},
    "plots": {"storage", "models"},
    "analyses": {"kernels", "models"},
    "sweeps": {"analyses", "kernels", "storage", "cluster", "models"},
    "studies": {"sweeps", "plots", "analyses", "kernels", "storage", "cluster", "models"},
    "cli": {"studies", "sweeps", "plots", "analyses", "kernels", "storage", "cluster", "models"},
}
MOST_FILES_IN_A_FOLDER = 17
NUMERICS = {"jax", "jaxlib", "diffrax"}
NEVER = dict.fromkeys(["models", "cluster", "storage", "plots"], NUMERICS)
NEVER["kernels"] = {"dask", "distributed", "xarray", "zarr"}


def imports_of(path):
    package = ".".join(["ecosweep", *path.relative_to(ROOT).parts[:-1]])
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from ([*module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_a_layer_imports_only_those_below_it(layer):
    imports = [(path.name, parts) for path in (ROOT / layer).rglob("*.py") for parts in imports_of(path)]
    above = MAY_IMPORT.keys() - MAY_IMPORT[layer] - {layer}
    assert imports
    assert not [(file, parts) for file, parts in imports if parts[0] == "ecosweep" and set(parts[1:2]) & above]
    assert not [(file, parts) for file, parts in imports if parts[0] in NEVER.get(layer, ())]


def source_files():
    return [path for layer in MAY_IMPORT for path in (ROOT / layer).rglob("*.py")]


def file_of(parts):
    """The module that an import reads: the name itself if that is a module, or else the module that defines it."""
    for path in (ROOT.joinpath(*parts[1:]), ROOT.joinpath(*parts[1:-1])):
        for file in (path.with_suffix(".py"), path / "__init__.py"):
            if file.exists():
                return file


def test_files_import_each_other_in_no_circle_and_never_the_root():
    graph = {path: {file_of(parts) for parts in imports_of(path) if parts[0] == "ecosweep"} for path in source_files()}
    assert not [path for path, imported in graph.items() if imported & {ROOT / "__init__.py", None}]
    TopologicalSorter(graph).prepare()  # raises, with the circle


def test_no_two_classes_share_a_name():
    trees = [ast.parse(path.read_text(encoding="utf-8")) for path in source_files()]
    names = Counter(node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_no_folder_is_crowded():
    sizes = Counter(path.parent for path in source_files() if not path.name.startswith("__"))
    assert {folder: size for folder, size in sizes.items() if size > MOST_FILES_IN_A_FOLDER} == {}


def test_the_installed_package_has_every_module_of_the_checkout():
    checkout = Path(__file__).parents[1]
    files = [p.relative_to(checkout) for layer in MAY_IMPORT for p in (checkout / layer).rglob("*.*")]
    wanted = [p for p in files if "__pycache__" not in p.parts]
    assert wanted
    assert [p for p in wanted if not (ROOT / p).exists()] == []


@pytest.mark.slow
def test_every_public_name_loads_and_jax_settings_stay_as_they_were():
    program = """
import jax, ecosweep
before = dict(jax.config.values)
assert all(getattr(ecosweep, name) for name in ecosweep.__all__)
ecosweep.sweep(ecosweep.load_model("toxic-reserve"), {"E": [1, 2]})
assert {key: jax.config.values[key] for key in before} == before
assert jax.numpy.ones(1).dtype == "float32"
"""
    subprocess.run([sys.executable, "-c", program], check=True)
