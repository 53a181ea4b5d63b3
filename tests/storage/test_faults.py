"""Kills, full disks, damaged files and races, against the storage layer alone."""

import errno
import json
import os
import shutil
import subprocess
from contextlib import suppress
from dataclasses import replace
from itertools import count

import numpy as np
import pytest
import xarray as xr

from ecosweep import InputError
from ecosweep.cluster import attempts
from ecosweep.cluster.placement import Placement
from ecosweep.cluster.running import run_tasks
from ecosweep.storage.folders import LocalFolder
from ecosweep.storage.queries.query import query
from ecosweep.storage.reading import open_store
from ecosweep.storage.summary import summarize
from ecosweep.storage.writing import open_for_run

# Forks one run for each call that changes the disk, and kills it just before that call.
KILL_AT_EVERY_STEP = """
import itertools, os, shutil, signal, sys
root, old = sys.argv[1:]
for step in itertools.count(0, stride):
    path = f"{root}/{step}"
    if old:
        shutil.copytree(old, path)
    if os.fork() == 0:
        calls = itertools.count()
        def kill(event, args):
            if event in ("os.mkdir", "os.link", "os.rename", "os.remove", "os.rmdir") and next(calls) == step:
                os.kill(os.getpid(), signal.SIGKILL)
        sys.addaudithook(kill)
        os.fsync = lambda descriptor: None  # it is slow, and matters only if the machine dies too
        work(path)
        os._exit(0)
    if os.wait()[1] != signal.SIGKILL:
        break
"""
RUN = "stride = 1; work = lambda path: toy.run(path, toy.small(), overwrite=bool(old))"
EXTEND = "stride = 3; work = toy.extend"


@pytest.fixture
def no_sync(monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)


@pytest.mark.slow
@pytest.mark.parametrize("overwrite", [False, True])
def test_a_kill_at_any_step_leaves_no_half_point_and_the_same_command_finishes(
    toy, tmp_path, files, overwrite, no_sync
):
    old = tmp_path / "old"
    toy.run(old, toy.small(precision="float32"))
    toy.run(tmp_path / "unbroken", toy.small())
    subprocess.run([*toy.script(RUN + KILL_AT_EVERY_STEP), tmp_path / "killed", old if overwrite else ""], check=True)
    computed = set()
    for path in (tmp_path / "killed").iterdir():
        if (path / "status" / "zarr.json").exists() or list(path.glob("status/c.*")):
            computed.add(toy.check(xr.open_zarr(path, chunks=None)))
        toy.run(path, toy.small(), overwrite=overwrite)
        assert files(path) == files(tmp_path / "unbroken"), path
    assert computed >= {0, 42, 77}


def test_values_reach_the_disk_before_status_appears(toy, path, monkeypatch):
    events, replace = [], os.replace
    monkeypatch.setattr(os, "fsync", lambda descriptor: events.append(os.fstat(descriptor).st_ino))
    monkeypatch.setattr(os, "replace", lambda old, new: (events.append(new), replace(old, new)))
    toy.run(path, toy.small(), only={1})
    before_status = events[: events.index(path / "status" / "c.1.0")]
    for file in path.glob("*/c.1.*"):
        assert file.stat().st_ino in before_status
        if file.parent.name != "status":
            assert file.parent.stat().st_ino in before_status[before_status.index(file) :]


@pytest.mark.slow
def test_a_disk_that_fills_at_any_write_costs_only_that_chunk(toy, tmp_path, files, monkeypatch, no_sync):
    toy.run(tmp_path / "unbroken", toy.small())
    for room in count():
        path, calls = tmp_path / str(room), count()

        def fsync(descriptor, calls=calls, room=room):
            if next(calls) >= room:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

        with monkeypatch.context() as patch:
            patch.setattr(os, "fsync", fsync)
            try:
                toy.run(path, toy.small())
                break
            except (OSError, InputError) as error:
                assert "No space left" in str(error)
        assert not list(path.rglob("*.partial"))
        if list(path.glob("status/c.*")):
            toy.check(xr.open_zarr(path, chunks=None))
        toy.run(path, toy.small())
        assert files(path) == files(tmp_path / "unbroken")
    assert room > 20


@pytest.mark.parametrize("key", ["equilibrium/c.1.1.0.0", "status/c.1.1", "regime/c.1.1"])
@pytest.mark.parametrize("kept", [None, 0, 10, -1])
def test_a_missing_or_truncated_file_reads_as_not_computed_and_is_redone(toy, path, files, key, kept, no_sync):
    toy.run(path)
    before = files(path)
    (path / key).unlink()
    if kept is not None:
        (path / key).write_bytes(before[key][:kept])
    assert toy.check(open_store(path).load()) == summarize(path).computed == 77 - 12
    assert toy.run(path) == [4]
    assert files(path) == before


@pytest.mark.slow
def test_verify_finds_any_flipped_bit_and_the_next_run_redoes_it(toy, path, files, command, no_sync):
    toy.run(path)
    before, rng = files(path), np.random.default_rng(2)
    assert command("info", path, "--verify")[0] == 0
    for key in rng.choice(sorted(key for key in before if key.count(".") >= 2), 12):
        data = bytearray(before[key])
        data[rng.integers(len(data))] ^= 1 << rng.integers(8)
        (path / key).write_bytes(data)
        status, out, err = command("info", path, "--verify", "--json")
        assert status == 1 and json.loads(out)["damaged"] == [key] and key in err
        assert toy.check(xr.open_zarr(path, chunks=None)) == json.loads(out)["computed"] < 77
        assert len(toy.run(path)) == 1
        assert files(path) == before


def test_a_damaged_value_is_never_returned(finished):
    file = finished / "final" / "c.0.0.0"
    file.write_bytes(file.read_bytes()[:-8] + bytes(8))
    with pytest.raises(InputError, match="final/c.0.0.0 .* --verify"):
        query(finished, "final.u > 0").count()
    with pytest.raises(ValueError, match="checksum"):
        xr.open_zarr(finished)["final"].load()


@pytest.mark.parametrize(
    ("table", "key"), [(False, "a/c.0"), (False, "state/c.0"), (False, "kind/zarr.json"), (True, "a/c.1")]
)
def test_damaged_coordinates_and_metadata_are_found_and_restored(toy, path, files, command, table, key, no_sync):
    layout = toy.table()[0] if table else toy.layout()
    toy.run(path, layout)
    before = files(path)
    (path / key).write_bytes(before[key][:20])
    status, _, err = command("info", path, "--verify")
    assert status == 1 and key in err
    toy.run(path, layout)
    assert files(path) == before


# Starts the runs together, once each has been forked, and prints their exit statuses.
RACE = """
import json, os, sys, warnings
from ecosweep import InputError
warnings.simplefilter("ignore")
gate, opener = os.pipe()
children = []
for precision, part in json.loads(sys.argv[2]):
    if (child := os.fork()) == 0:
        os.close(opener)
        os.read(gate, 1)
        try:
            toy.run(sys.argv[1], toy.layout(precision=precision), part=part)
        except InputError as error:
            os._exit(2 if "another sweep" in str(error) else 1)
        os._exit(0)
    children.append(child)
os.close(opener)
print([os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) for child in children])
"""
NO_LOCKS = "import errno, fcntl\ndef flock(*_): raise OSError(errno.ENOLCK, '')\nfcntl.flock = flock\n"


def race(toy, path, runs, prelude):
    command = [*toy.script(prelude + RACE), path, json.dumps(runs)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


@pytest.mark.slow
@pytest.mark.parametrize("prelude", ["", NO_LOCKS], ids=["locks", "no locks"])
def test_parts_and_whole_runs_may_all_start_at_once_on_a_new_store(toy, finished, tmp_path, files, prelude):
    runs = [("float64", (i, 12)) for i in range(1, 13)]
    assert race(toy, tmp_path / "parts", runs, prelude) == [0] * 12
    assert race(toy, tmp_path / "whole", [("float64", None)] * 4, prelude) == [0] * 4
    assert files(tmp_path / "parts") == files(tmp_path / "whole") == files(finished)


@pytest.mark.slow
@pytest.mark.parametrize("prelude", ["", NO_LOCKS], ids=["locks", "no locks"])
def test_of_different_sweeps_that_start_at_once_exactly_one_gets_the_store(toy, path, prelude):
    statuses = race(toy, path, [(str(i), None) for i in range(6)], prelude)
    assert sorted(statuses) == [0, 2, 2, 2, 2, 2]
    assert open_store(path).attrs["precision"] == str(statuses.index(0))
    assert toy.check(open_store(path)) == 77


def test_a_newer_format_is_refused_by_every_entry(toy, finished, files, command):
    root = json.loads((finished / "zarr.json").read_text())
    root["attributes"] = {"ecosweep_format": 2}
    (finished / "zarr.json").write_text(json.dumps(root))
    before = files(finished)
    for arguments in (["info"], ["info", "--verify"], ["query"]):
        status, _, err = command(*arguments, finished)
        assert status == 2 and "format 2, which is newer" in err
    with pytest.raises(InputError, match="Upgrade"):
        toy.run(finished, overwrite=True)
    assert files(finished) == before


def test_a_moved_store_resumes(toy, path, tmp_path):
    toy.run(path, only={0})
    shutil.move(path, tmp_path / "β [1]")
    assert len(toy.run(f"file://{tmp_path}/β [1]")) == 8


@pytest.mark.slow
def test_a_kill_during_an_extension_leaves_the_old_results_whole(toy, tmp_path, files, no_sync):
    toy.run(old := tmp_path / "old", toy.narrow())
    toy.run(tmp_path / "unbroken", toy.small())
    before, sizes = open_store(old).load(), set()
    subprocess.run([*toy.script(EXTEND + KILL_AT_EVERY_STEP), tmp_path / "killed", old], check=True)
    for path in (tmp_path / "killed").iterdir():
        xr.testing.assert_equal(open_store(path).sel(a=before["a"]), before)
        plain = xr.open_zarr(path, chunks=None)
        sizes.add(plain.sizes.get("a"))
        if plain.data_vars:
            xr.testing.assert_equal(plain.sel(a=before["a"]), before)
        toy.extend(path)
        assert files(path) == files(tmp_path / "unbroken"), path
    assert sizes == {8, None, 11}


@pytest.mark.parametrize(
    ("code", "words", "chunks_tried"),
    [(errno.ENOSPC, "disk is full", 1), (errno.EDQUOT, "quota", 1), (errno.ESTALE, "mounted", 4)],
)
def test_a_full_disk_a_quota_and_a_lost_mount_are_told_apart(toy, path, monkeypatch, code, words, chunks_tried):
    tried = set()

    def fsync(descriptor):
        raise OSError(code, os.strerror(code))

    def task(number):
        tried.add(number)
        run.writer.write(number, toy.compute(**run.writer.points(number)))

    monkeypatch.setattr(attempts, "PAUSES", (0, 0, 0))
    with open_for_run(path, toy.layout()) as run, pytest.raises(OSError, match=words) as caught:
        monkeypatch.setattr(os, "fsync", fsync)
        run_tasks(task, run.missing(), Placement(), probe=int, on_result=print, estimated_seconds=0)
    assert caught.value.errno == code and len(tried) == chunks_tried


def test_a_run_that_no_lock_shows_gets_no_chunk_into_the_sweep_that_overwrites_it(toy, path, monkeypatch, no_sync):
    with open_for_run(path, toy.small(precision="float32")) as run:
        stale = run.writer
    remove_folder = LocalFolder.remove_folder

    def removed_and_written_again(folder, name):
        remove_folder(folder, name)
        folder.make_folders(stale.store.arrays)  # as in a bucket, where an upload needs no folder
        with suppress(OSError):
            stale.write(0, toy.compute(**stale.points(0)))

    monkeypatch.setattr(LocalFolder, "remove_folder", removed_and_written_again)
    assert toy.run(path, toy.small(), overwrite=True) == [0, 1]


@pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:.*are missing")
@pytest.mark.parametrize("consolidated", [None, False])
def test_a_store_to_which_xarray_added_a_variable_opens_queries_and_resumes(toy, path, consolidated, command, no_sync):
    toy.run(path, toy.small(), only={0})
    mine = (xr.open_zarr(path)["a"] * xr.open_zarr(path)["b"]).rename("mine")
    mine.to_dataset().assign_attrs(note="kept").to_zarr(path, mode="a", consolidated=consolidated)
    assert toy.check(open_store(path)) == 42 and command("info", path, "--verify")[0] == 0
    assert query(path, "mine > 1 and final.u > 0").count() == np.count_nonzero(mine[:6, :6] > 1)
    assert toy.run(path, toy.small()) == [1]
    for dataset in (open_store(path), xr.open_zarr(path)):
        assert toy.check(dataset) == 77 and dataset.attrs["note"] == "kept"
        xr.testing.assert_equal(dataset["mine"], mine)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_finished_store_that_xarray_wrote_again_without_its_blank_chunks_is_whole(toy, path, command, no_sync):
    toy.run(path, replace(toy.small(), chunks=(11, 3)))
    dataset = xr.open_zarr(path).load()
    dataset.assign(mine=2 * dataset["final"]).to_zarr(path, mode="a")
    assert not (path / "final" / "c.0.2.0").exists()
    assert toy.check(open_store(path)) == 77 and command("info", path, "--verify")[0] == 0
    (path / "final" / "c.0.1.0").unlink()
    assert toy.run(path, toy.small()) == [1]
