"""A path or an fsspec URL, and writes to it that are all or nothing."""

import contextlib
import os
import shutil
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

    def exists(self) -> bool:
        return os.path.lexists(self.url) if self.is_local else bool(self.fs.exists(self.url))

    def is_folder(self) -> bool:
        return bool(self.fs.isdir(self.url))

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
        root = fsspec.core.strip_protocol(self.url).rstrip("/") + "/"
        return [path.removeprefix(root) for path in self.fs.find(self.url) if path.startswith(root)]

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
            with contextlib.suppress(FileNotFoundError):
                (fs.rm_file if fs.isfile(self.url) else fs.invalidate_cache)(self.url)

    def copy_files(self, names: list[str], target: "Place") -> None:
        fs = self.fs
        _for_each(names, lambda name: fs.cp_file(f"{self.url}/{name}", f"{target.url}/{name}"))

    def holds(self, other: "Place") -> bool:
        """Whether `other` is this place, or lies inside it."""
        mine, theirs = (os.path.realpath(p.url) if p.is_local else p.url for p in (self, other))
        mine, theirs = (path.replace(os.sep, "/") for path in (mine, theirs))
        return f"{theirs}/".startswith(f"{mine.rstrip('/')}/")


def _for_each(names: list[str], request: Callable[[str], None]) -> None:
    with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as threads:
        list(threads.map(request, names))
