"""The files of a store, on a disk or behind an fsspec URL. A file appears whole or not at all."""

import errno
import os
import re
import secrets
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from http import HTTPStatus
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from ..errors import InputError

PARTIAL = ".partial"  # ends the name of a file that is still being written
_USER = re.compile(r"(?<=://)(?:[^/]*:.*|[^/]*)@")  # a password may hold any sign, "/" and "?" too
_QUERY = re.compile(r"\?.*")
_S3_PROTOCOLS = ("s3://", "s3a://")
REQUESTS_AT_ONCE = 8


def is_url(location: str | os.PathLike[str]) -> bool:
    return "://" in os.fspath(location)


def shown(location: str | os.PathLike[str]) -> str:
    """The location as it may be printed or recorded: a URL loses its user, its password and its query."""
    text = os.fspath(location)
    return _QUERY.sub("", _USER.sub("", text)) if is_url(text) else text


def failure(message: str, code: int | None) -> OSError:
    """An error that prints as the message alone, and whose errno still tells a full disk from a lost one."""
    error = OSError(message)
    error.errno = code
    return error


@dataclass(frozen=True)
class LocalFolder:
    path: Path
    name: str

    def child(self, key: str) -> "LocalFolder":
        return LocalFolder(self.path / key, self.name)

    def read(self, key: str) -> bytes | None:
        try:
            return (self.path / key).read_bytes()
        except (FileNotFoundError, NotADirectoryError):
            return None

    def exists(self, key: str) -> bool:
        return (self.path / key).exists()

    def names(self, prefix: str = "") -> list[str]:
        try:
            return os.listdir(self.path / prefix)
        except FileNotFoundError:
            return []

    def sizes(self, prefix: str = "") -> dict[str, int]:
        sizes = {}
        for name in self.names(prefix):
            with suppress(FileNotFoundError):
                sizes[name] = os.stat(f"{self.path}/{prefix}/{name}").st_size
        return sizes

    def size(self) -> int:
        total = 0
        for parent, _, names in os.walk(self.path):
            for name in names:
                with suppress(FileNotFoundError):
                    total += os.lstat(os.path.join(parent, name)).st_size
        return total

    def make_folders(self, prefixes: Iterable[str]) -> None:
        for prefix in prefixes:
            (self.path / prefix).mkdir(parents=True, exist_ok=True)

    def write(self, files: Mapping[str, bytes], check: Callable[[], None] = lambda: None, last: str = "") -> None:
        """Put the files on the disk itself, not just in its cache. `check` may raise just before they appear.

        The file named `last` appears only when the others are safe. A power cut soon after may still take it back.
        """
        with self._staged(files) as staged:
            others = {partial: target for partial, target in staged.items() if target != self.path / last}
            check()
            for partial, target in others.items():
                partial.replace(target)
            for parent in {target.parent for target in others.values()}:
                _sync_folder(parent)
            for partial in staged.keys() - others:
                check()
                partial.replace(staged[partial])

    def create(self, key: str, data: bytes) -> None:
        """Write a file unless it is there. Of several processes that try at once, one succeeds."""
        with self._staged({key: data}) as staged:
            [(partial, target)] = staged.items()
            try:
                os.link(partial, target)
            except OSError:  # it is there, or the file system has no hard links
                if not target.exists():
                    partial.replace(target)
        _sync_folder(target.parent)

    def copy_from(self, child: str, keys: Iterable[str]) -> None:
        """Give the files of a child folder a second name in this one."""
        targets = [self.path / key for key in keys]
        for target in targets:
            key = target.relative_to(self.path).as_posix()
            target.unlink(missing_ok=True)
            try:
                os.link(self.path / child / key, target)
            except OSError:  # the file system has no hard links
                self.write({key: (self.path / child / key).read_bytes()})
        for parent in {target.parent for target in targets}:
            _sync_folder(parent)

    def remove(self, keys: Iterable[str]) -> None:
        for key in keys:
            (self.path / key).unlink(missing_ok=True)

    def remove_folder(self, prefix: str) -> None:
        folder = self.path / prefix
        if folder.is_symlink():
            folder.unlink()
        elif folder.exists():
            shutil.rmtree(folder)
        _sync_folder(self.path)

    @contextmanager
    def _staged(self, files: Mapping[str, bytes]) -> Iterator[dict[Path, Path]]:
        staged = {}
        try:
            for key, data in files.items():
                target = self.path / key
                partial = target.with_name(f".{secrets.token_hex(8)}{PARTIAL}")
                staged[partial] = target
                partial.write_bytes(data)
            for partial in staged:  # after all are written, one commit of the disk's journal serves them all
                with partial.open("r+b") as file:
                    os.fsync(file.fileno())
            yield staged
        finally:
            for partial in staged:
                with suppress(OSError):
                    partial.unlink()


def _sync_folder(path: Path) -> None:
    with suppress(OSError):  # some network file systems cannot, and commit a rename at once anyway
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@dataclass(frozen=True)
class RemoteFolder:
    """Each process finds its own credentials, where fsspec looks for them."""

    url: str = field(repr=False)
    name: str

    def child(self, key: str) -> "RemoteFolder":
        query = "".join(_QUERY.findall(_USER.sub("", self.url)))
        return RemoteFolder(f"{self.url.removesuffix(query).rstrip('/')}/{key}{query}", self.name)

    def read(self, key: str) -> bytes | None:
        with self._connected() as (fs, root), suppress(FileNotFoundError):
            return fs.cat_file(f"{root}/{key}")
        return None

    def exists(self, key: str) -> bool:
        return self.read(key) is not None

    def sizes(self, prefix: str = "") -> dict[str, int]:
        with self._connected() as (fs, root), suppress(FileNotFoundError):
            folder = f"{root}/{prefix}".rstrip("/")
            entries = {entry["name"].rstrip("/"): entry.get("size") or 0 for entry in fs.ls(folder, detail=True)}
            return {path.rpartition("/")[2]: size for path, size in entries.items() if path != folder or size}
        return {}

    def names(self, prefix: str = "") -> list[str]:
        return list(self.sizes(prefix))

    def size(self) -> int:
        with self._connected() as (fs, root):
            return sum(entry.get("size") or 0 for entry in fs.find(root, detail=True).values())

    def make_folders(self, prefixes: Iterable[str]) -> None:
        if not self.url.startswith(_S3_PROTOCOLS):  # S3 has no folders, and s3fs would create a mistyped bucket
            with self._connected() as (fs, root):
                for prefix in prefixes:
                    fs.makedirs(f"{root}/{prefix}", exist_ok=True)

    def write(self, files: Mapping[str, bytes], check: Callable[[], None] = lambda: None, last: str = "") -> None:
        """An upload takes time, so `check` is asked afterwards too, and the files are taken back if it then raises."""
        check()
        for keys in filter(None, ([key for key in files if key != last], [last] * (last in files))):
            with self._connected() as (fs, root):
                fs.pipe({f"{root}/{key}": files[key] for key in keys})
            try:
                check()
            except OSError:
                self.remove(sorted(files, key=lambda key: key != last))
                raise

    def copy_from(self, child: str, keys: Iterable[str]) -> None:
        with self._connected() as (fs, root), ThreadPoolExecutor(REQUESTS_AT_ONCE) as pool:
            list(pool.map(lambda key: fs.cp_file(f"{root}/{child}/{key}", f"{root}/{key}"), keys))

    def create(self, key: str, data: bytes) -> None:
        try:
            with self._connected() as (fs, root):
                fs.pipe_file(f"{root}/{key}", data, mode="create")
        except OSError:  # it is there, or the server has no conditional writes
            if not self.exists(key):
                self.write({key: data})

    def remove(self, keys: Iterable[str]) -> None:
        with self._connected() as (fs, root):
            for key in keys:
                with suppress(FileNotFoundError):
                    fs.rm_file(f"{root}/{key}")

    def remove_folder(self, prefix: str) -> None:
        with self._connected() as (fs, root):
            paths = fs.find(f"{root}/{prefix}")
            if any(sign in root for sign in "*?["):  # rm would take the path for a pattern
                self.remove(path.removeprefix(f"{root}/") for path in paths)
            elif paths:
                fs.rm(paths)
            fs.invalidate_cache()
            if paths and (left := fs.find(f"{root}/{prefix}")):  # a bulk delete does not raise for what it is refused
                raise PermissionError(f"{len(left):,} old files in {prefix} could not be deleted")

    @contextmanager
    def _connected(self) -> Iterator[tuple[Any, str]]:
        """The file system and the store's path in it. Every failure becomes an OSError with no credential in it."""
        from fsspec.core import url_to_fs

        try:
            fs, root = url_to_fs(self.url)
        except (ImportError, ValueError) as error:
            advice = "pip install 'ecosweep[s3]'" if self.url.startswith(_S3_PROTOCOLS) else "check the URL"
            raise InputError(f"{self.name}: {self._scrubbed(error)}. To go on, {advice}.") from None
        except Exception as error:
            raise OSError(self._scrubbed(error)) from None
        try:
            fs.invalidate_cache()  # other processes write here too
            yield fs, root.rstrip("/")
        except Exception as error:  # each backend has exceptions of its own
            raise failure(self._scrubbed(error), _errno_of(error)) from None

    def _scrubbed(self, error: Exception) -> str:
        text = str(error) or type(error).__name__
        hidden = [part for match in _USER.findall(self.url) for part in re.split("[:@/?]", match)]
        hidden += [pair.partition("=")[2] for match in _QUERY.findall(self.url) for pair in match.split("&")]
        for secret in sorted(filter(None, {*hidden, *map(unquote, hidden)}), key=len, reverse=True):
            text = text.replace(secret, "***")
        return " ".join(text.split())


def _errno_of(error: Exception) -> int | None:
    """s3fs reports most refusals as EIO or with no number, and keeps the server's reply in the cause."""
    reply = getattr(error.__cause__, "response", None)
    if isinstance(reply, dict):
        code, status = reply.get("Error", {}).get("Code", ""), reply.get("ResponseMetadata", {}).get("HTTPStatusCode")
        if "QuotaExceeded" in code:
            return errno.EDQUOT
        if "StorageFull" in code or status == HTTPStatus.INSUFFICIENT_STORAGE:
            return errno.ENOSPC
    return errno.EACCES if isinstance(error, PermissionError) else getattr(error, "errno", None)


Folder = LocalFolder | RemoteFolder
Location = str | os.PathLike[str] | Folder


def folder_at(location: Location) -> Folder:
    if isinstance(location, Folder):
        return location
    text = os.fspath(location)
    if not text:
        raise InputError("The store's path is empty. Give a path such as map.zarr.")
    if is_url(text) and not text.startswith(("file://", "local://")):
        if text.startswith(_S3_PROTOCOLS) and _USER.search(text):
            raise InputError(
                f"{shown(text)}: an S3 URL cannot carry credentials. "
                "Put them in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or in ~/.aws/credentials."
            )
        return RemoteFolder(text, shown(text))
    return LocalFolder(Path(text.partition("://")[2] or text).expanduser().absolute(), text)
