"""`ecosweep run` and `ecosweep models`, as a user calls them."""

import shlex
import shutil
from pathlib import Path

import pytest
import xarray as xr

import ecosweep as es
from ecosweep.cli.main import main

SWEEP = """
model = "fishery.toml"
output = "file.zarr"
t_end = 5
[set]
K = 100
[vary]
E = "0:9:4"
r = [0.5, 1]
[cluster]
workers = 1
"""


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copy(Path(__file__).parents[1] / "cases" / "gordon-schaefer.toml", "fishery.toml")
    return lambda line: (main(shlex.split(line)), *capsys.readouterr())


def test_a_run_prints_its_summary_and_a_second_computes_nothing(command):
    line = "run fishery.toml --vary E=0:9:10 -o map.zarr --plot map.png"
    status, out, err = command(line)
    assert status == 0
    assert "100%" in err and "points a second" in out
    assert [row.split() for row in out.splitlines()[2:4]] == [["x", "8", "80.0%"], ["extinct", "2", "20.0%"]]
    assert Path("map.png").read_bytes().startswith(b"\x89PNG")
    assert "nothing was left" in command(line)[1]


def test_a_sweep_file_says_what_flags_say_and_flags_override_it(command, monkeypatch):
    Path("sweep.toml").write_text(SWEEP)
    command("run fishery.toml --vary E=0:9:4 --vary r=0.5,2 --set K=100 --t-end 7 -o flags.zarr")
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    assert command("run ../sweep.toml --vary r=0.5,2 --t-end 7")[0] == 0
    xr.testing.assert_identical(es.open_store("../file.zarr"), es.open_store("../flags.zarr"))


def test_a_sweep_file_needs_no_setting_of_an_analysis_that_does_not_run(command):
    Path("sweep.toml").write_text(SWEEP.replace("t_end = 5", ""))
    assert "analyses   stability\n" in command("run sweep.toml --dry-run")[1]


def test_a_missing_gpu_leaves_no_store(command):
    import jax

    if jax.default_backend() == "gpu":
        pytest.skip("this machine has a GPU")
    status, _, err = command("run fishery.toml --vary E=1,2 --device gpu -o s")
    assert status == 2 and "no GPU" in err
    assert not Path("s").exists()


def test_parts_add_up_to_the_whole(command):
    line = "run fishery.toml --vary E=0:9:50 --chunk-points 7"
    for part in (3, 1, 2):
        assert command(f"{line} -o parts.zarr --part {part}/3")[0] == 0
    command(f"{line} -o whole.zarr")
    xr.testing.assert_identical(es.open_store("parts.zarr"), es.open_store("whole.zarr"))


def test_a_dry_run_writes_nothing(command):
    status, out, _ = command("run fishery.toml --vary E=0:9:1000 --vary r=1:2:300 --chunk-points 3000 -o s --dry-run")
    assert status == 0
    assert "300,000" in out and "100 of up to 3,000" in out and "MB" in out
    assert not Path("s").exists()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("fishery.toml --vary delt=0:1:3 -o s", "Did you mean 'delta'"),
        ("leslie-gower-efort --vary c=1,2 -o s", "leslie-gower-effort"),
        ("fishery.toml --vary E=0:1:0 -o s", "empty"),
        ("fishery.toml --vary E=0:nan:4 -o s", "not finite"),
        ("fishery.toml --vary x=-1:1:3 -o s", "outside"),
        ("fishery.toml --vary E=1,2 --vary E=3 -o s", "twice"),
        ("fishery.toml --vary E=1,2 --set E=3 -o s", "both set and varied"),
        ("fishery.toml --vary E=1,2 -o fishery.toml/s", "fishery.toml/s"),
        ("fishery.toml --vary E=1,2 -o s --plot no/map.png", "no folder"),
        ("fishery.toml --vary E=1,2 -o s --plot map.doc", ".png"),
        ("fishery.toml --vary E=1,2 -o s --analyses stabilty", "Did you mean 'stability'"),
        ("fishery.toml --vary E=1,2 -o s --omit status", "cannot be left out"),
        ("fishery.toml --vary E=1,2 -o s --t-edn 5", "--t-end"),
        ("fishery.toml --vary E=1,2 -o s --part 0/2", "counted from 1"),
        ("fishery.toml --vary E=0:1 --sample sobol -o s", "--points"),
        ("fishery.toml --vary E=1,2", "-o"),
        ("fishery.toml --sample sobol --points 4 -o s", "--vary"),
        ("fishery.toml --vary E=1,2 -o s --extend --overwrite", "one of the two"),
        ("fishery.toml --vary E=0:1:3e6 --vary r=1:2:3e6 -o s", "free"),
    ],
)
def test_bad_input_gets_one_message_and_leaves_nothing(command, arguments, words):
    status, out, err = command(f"run {arguments}")
    assert (status, out) == (2, "")
    assert words in err and err.count("ecosweep:") == 1
    assert [path.name for path in Path().iterdir()] == ["fishery.toml"]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [("t_end", "t_ned", "'t_end'"), ("= 5", '= "soon"', "t_end"), ("0:9:4", "0:9", "vary E"), ("model", "#", "model")],
)
def test_a_bad_sweep_file_is_named(command, old, new, words):
    Path("sweep.toml").write_text(SWEEP.replace(old, new))
    status, _, err = command("run sweep.toml")
    assert status == 2
    assert "sweep.toml" in err and words in err


def test_a_printed_catalogue_model_reads_back(command):
    names = [line.split()[0] for line in command("models")[1].splitlines()]
    assert len(names) == 5
    for name in names:
        Path("copy.toml").write_text(command(f"models {name}")[1], encoding="utf-8")
        assert es.load_model("copy.toml").parameters == es.load_model(name).parameters
