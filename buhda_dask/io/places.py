"""A path or an fsspec URL, and writes to it that are all or nothing."""

import contextlib
import os
import shutil
import stat
import uuid
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

import fsspec

from .._errors import InputError, MissingExtraError, redact, require

StorageOptions = dict[str, Any] | None

_REQUESTS_AT_ONCE = 16


@dataclass(frozen=True)
class Place:
    url: str  # an absolute path, if local
    options: StorageOptions = None

    @classmethod
    def of(cls, path: str | os.PathLike[str], options: StorageOptions = None) -> "Place":
        url = os.fspath(path).removeprefix("file://")
        if "://" in url:
            return cls(url.rstrip("/"), options)
        return cls(os.path.abspath(os.path.expanduser(url)))

    def __str__(self) -> str:
        return redact(self.url)

    __repr__ = __str__

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    @property
    def name(self) -> str:
        return os.path.basename(self.url) if self.is_local else str(self).rsplit("/", 1)[-1]

    @property
    def suffix(self) -> str:
        name = self.name.lower()
        return ".nii.gz" if name.endswith(".nii.gz") else os.path.splitext(name)[1]

    @property
    def remote_options(self) -> dict[str, Any]:
        # A cached listing would hide what another process has written since.
        return {"use_listings_cache": False, **(self.options or {})}

    @property
    def fs(self) -> Any:
        if self.is_local:
            return fsspec.filesystem("file")
        if self.url.startswith("s3://"):
            require("s3fs", "s3")
        try:
            return fsspec.core.url_to_fs(self.url, **self.remote_options)[0]
        except ImportError as error:
            raise MissingExtraError(f"cannot open {self}: {error}") from error
        except ValueError as error:
            raise InputError(f"cannot open {self}: {redact(error)}") from error

    @property
    def zarr_options(self) -> dict[str, Any]:
        return {} if self.is_local else {"storage_options": self.remote_options}

    def __truediv__(self, name: str) -> "Place":
        return replace(self, url=f"{self.url}{os.sep if self.is_local else '/'}{name}")

    @property
    def parent(self) -> "Place":
        above = os.path.dirname(self.url) if self.is_local else self.url.rpartition("/")[0]
        return replace(self, url=above)

    def beside(self, ending: str) -> "Place":
        return replace(self, url=self.url + ending)

    # Only "not found" means absent. `exists` of os and of fsspec take any error for that.

    def exists(self) -> bool:
        try:
            os.lstat(self.url) if self.is_local else self.fs.info(self.url)
        except (FileNotFoundError, NotADirectoryError):
            return False
        return True

    def is_folder(self) -> bool:
        try:
            if self.is_local:
                return stat.S_ISDIR(os.stat(self.url).st_mode)
            return bool(self.fs.info(self.url)["type"] == "directory")
        except (FileNotFoundError, NotADirectoryError):
            return False

    def names(self) -> list[str]:
        """Of a folder's entries."""
        try:
            entries = self.fs.ls(self.url, detail=False)
        except FileNotFoundError:
            return []
        return sorted(entry.rstrip("/").rsplit("/", 1)[-1] for entry in entries)

    def read(self) -> bytes:
        return bytes(self.fs.cat_file(self.url))

    def write(self, content: bytes, exclusive: bool = False) -> None:
        """With `exclusive`, raises FileExistsError rather than replace anything."""
        if not self.is_local:
            self.fs.pipe_file(self.url, content, mode="create" if exclusive else "overwrite")
            return
        os.makedirs(os.path.dirname(self.url), exist_ok=True)
        if exclusive:  # empty for a moment, which readers allow for
            open(self.url, "xb").close()
        temporary = f"{self.url}.{uuid.uuid4().hex[:8]}.tmp"
        try:
            with open(temporary, "wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            os.replace(temporary, self.url)
        finally:
            if os.path.exists(temporary):
                os.remove(temporary)

    def files(self) -> list[str]:
        """The names of all files below a folder, relative to it."""
        return list(self.details())

    def details(self) -> dict[str, dict[str, Any]]:
        """What fsspec tells of each file below a folder, by its name relative to the folder."""
        root = fsspec.core.strip_protocol(self.url).rstrip("/") + "/"
        found = self.fs.find(self.url, detail=True, **self.strict_listing)
        return {
            path.removeprefix(root): info for path, info in found.items() if path.startswith(root)
        }

    @property
    def strict_listing(self) -> dict[str, Any]:
        """Options for `find` and `glob`, which else pass over a local folder that fails."""
        return {"on_error": _raise_unless_absent} if self.is_local else {}

    def sync(self) -> None:
        """Wait until a local file, or a folder and all that it holds, is on the disk."""
        paths = [self.url]
        for folder, folders, names in os.walk(self.url, onerror=_raise_unless_absent):
            paths += [os.path.join(folder, name) for name in (*folders, *names)]
        _for_each(paths, sync_entry)

    # fsspec's `rm` and `copy` would read [ ] * ? in a name as a glob, and so reach other files.

    def remove(self) -> None:
        if self.is_local and os.path.isdir(self.url) and not os.path.islink(self.url):
            shutil.rmtree(self.url)
        elif self.is_local:
            with contextlib.suppress(FileNotFoundError):
                os.remove(self.url)
        else:
            fs = self.fs
            _for_each(self.files(), lambda name: fs.rm_file(f"{self.url}/{name}"))
            if self.exists() and not self.is_folder():
                fs.rm_file(self.url)

    def copy_files(self, names: list[str], target: "Place") -> None:
        fs = self.fs
        _for_each(names, lambda name: fs.cp_file(f"{self.url}/{name}", f"{target.url}/{name}"))

    def holds(self, other: "Place") -> bool:
        """Whether `other` is this place, or lies inside it."""
        mine, theirs = (os.path.realpath(p.url) if p.is_local else p.url for p in (self, other))
        mine, theirs = (path.replace(os.sep, "/") for path in (mine, theirs))
        return f"{theirs}/".startswith(f"{mine.rstrip('/')}/")


def sync_entry(path: str) -> None:
    """Flush a file, or the list of a folder's entries. Windows can do only the first."""
    is_folder = os.path.isdir(path)
    if is_folder and os.name == "nt":
        return
    descriptor = os.open(path, os.O_RDONLY if is_folder else os.O_RDWR)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _raise_unless_absent(error: OSError) -> None:
    """A folder that we may not enter, such as lost+found, holds nothing for us."""
    if not isinstance(error, FileNotFoundError | NotADirectoryError | PermissionError):
        raise error


def _for_each(names: list[str], request: Callable[[str], None]) -> None:
    with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as threads:
        list(threads.map(request, names))
