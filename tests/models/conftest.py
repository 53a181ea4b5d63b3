import pytest

from ecosweep.models.files.loading import read_model


@pytest.fixture
def load_text(tmp_path):
    """Loads a model from the content of a file."""

    def load(content, name="model.toml", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_model(path, **options)

    return load
