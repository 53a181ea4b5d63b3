"""Stores behind URLs, against moto's S3 server on the loopback address."""

import errno
import json
import pickle
import secrets
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import fsspec
import pytest
import xarray as xr

from ecosweep import InputError
from ecosweep.storage.folders import RemoteFolder, shown
from ecosweep.storage.reading import open_store
from ecosweep.storage.writing import open_for_run

KEY, SECRET = "dummy-key-id", "dummy-secret-key"


@pytest.fixture(scope="module")
def s3(tmp_path_factory):
    s3fs = pytest.importorskip("s3fs", reason="needs the extra s3")
    server = pytest.importorskip("moto.server", reason="needs moto[server]").ThreadedMotoServer("127.0.0.1", 0, False)
    nowhere = str(tmp_path_factory.mktemp("aws") / "none")
    with pytest.MonkeyPatch.context() as patch:
        for name in ("AWS_PROFILE", "AWS_SESSION_TOKEN", "AWS_ENDPOINT_URL_S3"):
            patch.delenv(name, raising=False)
        settings = {
            "AWS_ACCESS_KEY_ID": KEY,
            "AWS_SECRET_ACCESS_KEY": SECRET,
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_CONFIG_FILE": nowhere,
            "AWS_SHARED_CREDENTIALS_FILE": nowhere,
            "NO_PROXY": "127.0.0.1",
            "no_proxy": "127.0.0.1",
        }
        for name, value in settings.items():
            patch.setenv(name, value)
        server.start()
        patch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{server.get_host_and_port()[1]}")
        s3fs.S3FileSystem.clear_instance_cache()
        fs = s3fs.S3FileSystem(use_listings_cache=False)
        fs.mkdir("bucket")
        yield fs
        s3fs.S3FileSystem.clear_instance_cache()
        server.stop()


@pytest.fixture
def url(s3):
    return f"s3://bucket/{secrets.token_hex(4)}/toy.zarr"


def objects(fs, url):
    return {name.partition("toy.zarr/")[2]: data for name, data in fs.cat(fs.find(url)).items()}


@pytest.mark.slow
def test_a_resumed_run_leaves_the_same_bytes_as_on_a_disk_and_no_credential(toy, s3, url, path, files, command):
    toy.run(url, toy.small(), only={1})
    assert json.loads(command("info", url, "--json")[1])["computed"] == 35
    with open_for_run(url, toy.small()) as run:
        assert SECRET.encode() not in pickle.dumps(run.writer)
        pickle.loads(pickle.dumps(run.writer)).probe()
    assert toy.run(url, toy.small()) == [0]
    toy.run(path, toy.small())
    assert objects(s3, url) == files(path)
    assert toy.check(xr.open_zarr(url)) == toy.check(open_store(url)) == 77
    assert command("query", url, 'regime == "u | u+v"', "--count") == (0, "6\n", "")


@pytest.mark.slow
def test_refusal_overwrite_and_repair(toy, s3, url, command):
    toy.run(url, toy.small(precision="float32"))
    s3.pipe(f"{url}.backup/zarr.json", b"mine")
    with pytest.raises(InputError, match="precision is float32"):
        toy.run(url, toy.small())
    with pytest.raises(InputError, match="not an ecosweep store"):
        toy.run(url.removesuffix("/toy.zarr"), toy.small(), overwrite=True)
    assert toy.run(url, toy.small(), overwrite=True) == [0, 1]
    assert s3.cat(f"{url}.backup/zarr.json") == b"mine"
    s3.rm_file(f"{url}/final/c.0.0.0")
    s3.pipe(f"{url}/regime/c.1.0", s3.cat(f"{url}/regime/c.1.0")[:-1])
    assert command("info", url, "--verify")[0] == 1
    assert toy.run(url, toy.small()) == [0, 1]
    assert toy.check(open_store(url)) == 77


@pytest.mark.slow
def test_parts_may_start_at_once(toy, url):
    with ThreadPoolExecutor(3) as pool:
        shares = list(pool.map(lambda which: toy.run(url, toy.small(), part=(which, 3)), [1, 2, 3]))
    assert shares == [[0], [1], []]
    assert "regimes" in open_store(url)["regime"].attrs


def test_a_missing_bucket_is_reported_and_not_created(toy, s3, command):
    with pytest.raises(InputError, match="s3://mistyped/toy.zarr"):
        toy.run("s3://mistyped/toy.zarr")
    assert command("info", "s3://mistyped/toy.zarr")[0] == 2
    assert s3.ls("") == ["bucket"]


def test_credentials_in_an_s3_url_are_refused_and_not_printed(s3, command):
    for secret in (SECRET, f"{SECRET}/with+slash"):
        status, _, err = command("info", f"s3://{KEY}:{secret}@bucket/toy.zarr")
        assert status == 2 and "AWS_ACCESS_KEY_ID" in err and "dummy" not in err


def test_credentials_in_any_url_are_scrubbed_from_a_backends_errors(command):
    class Talkative(fsspec.AbstractFileSystem):
        def cat_file(self, path):
            raise RuntimeError(f"{path} refused")

    fsspec.register_implementation("talkative", Talkative, clobber=True)
    url = f"talkative://{KEY}:{SECRET}@host/toy.zarr?sig=dummy-signature"
    status, _, err = command("info", url)
    assert status == 2 and "talkative://host/toy.zarr" in err and "refused" in err
    assert "dummy" not in err + repr(RemoteFolder(url, shown(url)))


def test_other_fsspec_urls_work_and_unknown_ones_are_named(toy, command):
    url = f"memory://{secrets.token_hex(4)}/toy.zarr"
    toy.run(url, only={0})
    assert len(toy.run(url)) == 8 and len(toy.run(url, overwrite=True)) == 9
    assert toy.check(open_store(url)) == 77
    status, _, err = command("info", "nosuch://toy.zarr")
    assert status == 2 and "nosuch" in err


def test_a_server_that_lists_nothing_is_not_taken_for_an_empty_store(toy, command, monkeypatch):
    url = f"memory://{secrets.token_hex(4)}/toy.zarr"
    toy.run(url, toy.small())
    monkeypatch.setattr(type(fsspec.filesystem("memory")), "ls", lambda *_, **__: [])
    status, _, err = command("query", url, "--count")
    assert status == 2 and "cannot be listed" in err


@pytest.fixture
def server_refuses(monkeypatch):
    """Have the server refuse a kind of request, as S3 does: a bulk delete succeeds, and lists what it left."""
    from moto.s3 import exceptions, models

    def refuse(method, code):
        def refused(*_, **__):
            raise exceptions.S3ClientError(code, "refused")

        monkeypatch.setattr(models.S3Backend, method, refused)
        if method == "delete_object":
            monkeypatch.setattr(
                models.S3Backend, "delete_objects", lambda _, bucket, keys, *__, **___: ([], [k["Key"] for k in keys])
            )

    return refuse


@pytest.mark.slow
def test_where_deleting_is_forbidden_overwrite_is_refused_and_running_and_extending_work(toy, url, server_refuses):
    server_refuses("delete_object", "AccessDenied")
    toy.run(url, toy.narrow())
    before = open_store(url).load()
    with pytest.raises(InputError, match="could not be deleted"):
        toy.run(url, replace(toy.narrow(), sweep={**toy.narrow().sweep, "precision": "float32"}), overwrite=True)
    xr.testing.assert_identical(open_store(url).load(), before)
    with open_for_run(url, toy.narrow()) as run:
        run.writer.probe()
    toy.extend(url)
    assert toy.check(open_store(url)) == toy.check(xr.open_zarr(url)) == 77


@pytest.mark.slow
@pytest.mark.parametrize(
    ("code", "number"),
    [
        ("XMinioStorageFull", errno.ENOSPC),
        ("QuotaExceeded", errno.EDQUOT),
        ("AccessDenied", errno.EACCES),
    ],
)
def test_a_refused_upload_keeps_its_cause(toy, url, server_refuses, code, number):
    with open_for_run(url, toy.small()) as run, pytest.raises(OSError, match="cannot write to s3") as caught:
        server_refuses("put_object", code)
        run.writer.write(0, toy.compute(**run.writer.points(0)))
    assert caught.value.errno == number
