"""Where a store's files are: in a folder, or under a prefix of an object store."""

import contextlib
import errno
import functools
import itertools
import os
import re
import shutil
import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path, PosixPath
from typing import Any, TypeVar

from sweep.errors import StoreError, needing

# Each of these replaces an object in one step, and lists it as soon as it is written.
_PACKAGES = {"s3": "s3fs", "gs": "gcsfs", "gcs": "gcsfs", "az": "adlfs", "abfs": "adlfs"}
_REQUESTS_AT_ONCE = 16

Item = TypeVar("Item")
Result = TypeVar("Result")


@dataclass(frozen=True)
class ObjectPath:
    """The part of `Path` that makes sense without folders. Every failure is an `OSError`."""

    url: str

    def __str__(self) -> str:
        return self.url

    def __truediv__(self, name: str) -> "ObjectPath":
        return ObjectPath(f"{self.url}/{name}")

    @property
    def name(self) -> str:
        return self.url.rpartition("/")[2]

    @property
    def parent(self) -> "ObjectPath":
        return ObjectPath(self.url.rpartition("/")[0])

    def exists(self) -> bool:
        """As an object, or as the prefix of any."""
        return self._kind() is not None

    def is_file(self) -> bool:
        return self._kind() == "file"

    def read_bytes(self) -> bytes:
        return self._ask("cat_file")

    def write_bytes(self, content: bytes) -> None:
        self._ask("pipe_file", content)

    def unlink(self, missing_ok: bool = True) -> None:
        with contextlib.suppress(FileNotFoundError):
            self._ask("rm_file")

    def version(self) -> str:
        """It changes whenever the object is replaced, and costs no download."""
        return repr(self._ask("info"))

    def copy_to(self, target: "ObjectPath") -> None:
        self._ask("cp_file", target.url)

    def names(self) -> list[str]:
        return [name for name in self._relative(self._ask("ls", detail=False)) if name]

    def descendants(self) -> list[str]:
        """The objects under this prefix, as relative paths."""
        with contextlib.suppress(FileNotFoundError):
            return [name for name in self._relative(self._ask("find")) if name]
        return []

    def _relative(self, keys: list[str]) -> list[str]:
        depth = self.url.count("/") - 1
        return ["/".join(key.strip("/").split("/")[depth:]) for key in keys]

    def _kind(self) -> str | None:
        try:
            return self._ask("info")["type"]
        except FileNotFoundError:
            return None

    def _ask(self, method: str, *arguments: Any, **keywords: Any) -> Any:
        system = _file_system(self.url.partition("://")[0])
        try:
            return getattr(system, method)(self.url, *arguments, **keywords)
        except FileNotFoundError as error:
            reason = str(error) if "bucket" in str(error).lower() else "No such object"
            raise FileNotFoundError(errno.ENOENT, reason, self.url) from None
        except Exception as error:  # Clients have errors of their own for keys and connections.
            raise OSError(errno.EIO, str(error) or repr(error), self.url) from None


Location = Path | ObjectPath


@functools.cache
def _file_system(protocol: str) -> Any:
    import fsspec

    package = _PACKAGES[protocol]
    with needing("s3" if package == "s3fs" else None, f"A store in {protocol}://", package):
        return fsspec.filesystem(protocol, use_listings_cache=False)


class _AsciiPath(PosixPath):
    """In an ASCII locale, where Python can't name a file σ: it is named in UTF-8 all the same."""

    def __fspath__(self) -> str:
        return os.fsdecode(str(self).encode(errors="surrogateescape"))


def local_path(*parts: str | os.PathLike[str]) -> Path:
    """A folder whose entries can have any name."""
    return (_AsciiPath if sys.getfilesystemencoding() == "ascii" else Path)(*parts)


def located(given: str | os.PathLike[str] | ObjectPath) -> Location:
    """A user's name for a store. `Path` turns `s3://` into `s3:/`, so that counts too."""
    text = str(given) if isinstance(given, ObjectPath) else os.fspath(given)
    found = re.match(r"([a-zA-Z][\w+]+):/+(.*)", text, re.DOTALL)
    if not found:
        return local_path(text).expanduser()
    protocol, parts = found[1].lower(), [part for part in found[2].split("/") if part]
    if protocol == "file":
        return local_path("/", *parts)
    if protocol not in _PACKAGES:
        raise StoreError(f"{text}: a store is a folder, or starts with s3://, gs:// or az://.")
    if len(parts) < 2 or {".", ".."} & {*parts}:
        raise StoreError(f"{text} must name a bucket and a store: {protocol}://BUCKET/NAME.zarr.")
    return ObjectPath(f"{protocol}://{'/'.join(parts)}")


def resolved(place: Location) -> Location:
    """The one name that all writers of a store agree on."""
    return local_path(os.path.realpath(place)) if isinstance(place, Path) else place


def names_in(folder: Location) -> list[str]:
    """Nothing, if it is missing or is no folder."""
    try:
        if isinstance(folder, _AsciiPath):
            return [
                os.fsencode(name).decode(errors="surrogateescape") for name in os.listdir(folder)
            ]
        return os.listdir(folder) if isinstance(folder, Path) else folder.names()
    except (FileNotFoundError, NotADirectoryError):
        return []


def remove_tree(folder: Location) -> None:
    if isinstance(folder, Path):
        shutil.rmtree(folder, ignore_errors=True)
        for left, _, _ in (
            () if folder.is_symlink() else os.walk(folder)
        ):  # Read-only folders can't be emptied.
            with contextlib.suppress(OSError):
                os.chmod(left, 0o700)
        shutil.rmtree(folder, ignore_errors=True)
    else:
        for_each(lambda name: (folder / name).unlink(), folder.descendants(), folder)


def move(source: Location, target: Location) -> None:
    """A file, or a folder and all in it."""
    if isinstance(source, Path) and isinstance(target, Path):
        target.parent.mkdir(exist_ok=True)
        source.rename(target)
        return
    assert isinstance(source, ObjectPath) and isinstance(target, ObjectPath)
    if source.is_file():
        source.copy_to(target)
        source.unlink()
    for name in source.descendants():
        (source / name).copy_to(target / name)
        (source / name).unlink()


def overlapped(
    request: Callable[[Item], Result], items: Iterable[Item], near: Location
) -> Iterator[Result]:
    """`map`; but in an object store, where each request waits long, several at once."""
    if isinstance(near, Path):
        yield from map(request, items)
        return
    items = iter(items)
    with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as threads:
        while group := list(itertools.islice(items, _REQUESTS_AT_ONCE)):
            yield from threads.map(request, group)


def for_each(request: Callable[[Item], object], items: Iterable[Item], near: Location) -> None:
    for _ in overlapped(request, items, near):
        pass
