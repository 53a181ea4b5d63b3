from pathlib import Path

import pytest

import ecosweep as es


@pytest.fixture(scope="session")
def gordon_file():
    return Path(__file__).parents[2] / "cases" / "gordon-schaefer.toml"


@pytest.fixture(scope="session")
def gordon(gordon_file):
    return es.load_model(gordon_file)


@pytest.fixture
def written(tmp_path):
    """A model from its equations, values and [economics] lines."""

    def write(equations, parameters, initial, economics):
        tables = {"equations": equations, "parameters": parameters, "initial": initial}
        lines = [
            f"[{title}]\n" + "".join(f"{k} = {v!r}\n" for k, v in table.items()) for title, table in tables.items()
        ]
        path = tmp_path / "own.toml"
        path.write_text("".join(lines) + "[economics]\n" + economics.replace("; ", "\n"))
        return es.load_model(path)

    return write
