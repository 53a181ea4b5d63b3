from pathlib import Path

import pytest

from ecosweep.models.files.loading import read_model
from ecosweep.models.files.toml_reader import model_from_text


@pytest.fixture
def case():
    """A catalogue model or one of the further cases, by name."""

    def load(name, **values):
        path = Path(__file__).parents[2] / "cases" / f"{name}.toml"
        return read_model(path if path.exists() else name, values=values)

    return load


@pytest.fixture
def written():
    def build(equations, parameters, domain="real"):
        lines = [f'domain = "{domain}"', "[equations]", *(f'{state} = "{rate}"' for state, rate in equations.items())]
        lines += ["[parameters]", *(f"{name} = {value}" for name, value in parameters.items())]
        return model_from_text("\n".join([*lines, "[initial]", *(f"{state} = 1" for state in equations)]), "written")

    return build
