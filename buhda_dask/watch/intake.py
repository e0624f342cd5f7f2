"""A night's intake: which scenes are new, and what becomes of each.

A scene that is not whole waits. One that cannot be used is set aside, and the others go on. Neither
is put on record, so both are tried again on the next night. A failure of the storage is no fault of
a scene: it ends the run, since later scenes would else overtake that one.
"""

import contextlib
import copy
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
import xarray as xr

from .._errors import IncompleteError, InputError, MissingExtraError, RunError, describe, warn
from ..inputs.times import choose_dim, choose_labels
from ..io.finding import is_zarr
from ..io.months import months_along
from ..io.opening import Opener
from ..io.places import Place
from ..io.precedent import Precedent
from .dataset import PREFIX
from .scenes import Scene, scenes_of
from .stamps import file_keys, hashed, scene_stamp, step_stamps

Answer = TypeVar("Answer")

_STAMPS, _NAMES = PREFIX + "stamps", PREFIX + "scene_names"
_TEXT_TABLES = (".csv", ".tsv", ".txt", ".tab")
_WRITING = 600  # seconds after its last change, in which a table may still be being written


class Opened(NamedTuple):
    scene: Scene
    array: xr.DataArray  # the steps that may hold something new
    stamps: list[int]  # to be put on record once it has been taken in
    is_known: bool  # whether a scene of its name was taken in before


@dataclass(frozen=True, repr=False)
class _WholeRows(Place):
    """A table without its last row, which has no line end yet."""

    def read(self) -> bytes:
        content = super().read()
        return content[: content.rfind(b"\n") + 1]


class Intake:
    def __init__(self, places: list[Place], opener: Opener, watch: xr.Dataset | None) -> None:
        self.opener = opener
        self.precedent = Precedent()
        self.set_aside: list[str] = []  # a sentence on each
        self._seen: set[int] = set()
        self._names: set[int] = set()
        self._stamps: set[int] = set()  # of what is in the archive now, and has been taken in
        if watch is not None and _STAMPS in watch:
            self.precedent = Precedent.from_json(watch.attrs["precedent"])
            self._seen = set(watch[_STAMPS].values.tolist())
            self._names = set(watch[_NAMES].values.tolist())
        places = opener.without_quality(places)
        self._keys = file_keys([*places, *opener.wanted.quality_files])
        self.precedent.add_examples(places)
        self.scenes = scenes_of(places, opener, self.precedent)

    def on_record(self, watch: xr.Dataset) -> xr.Dataset:
        """Return the watch with what has been taken in, and with how it was read."""
        lists = {_STAMPS: self._stamps, _NAMES: self._names}
        variables = {n: (n[:-1], np.array(sorted(v), np.int64)) for n, v in lists.items()}
        watch = watch.drop_vars(lists, errors="ignore").assign(variables)
        return watch.assign_attrs(precedent=self.precedent.to_json())

    def took_in(self, opened: Opened) -> None:
        self._stamps.update(opened.stamps)
        self._names.add(self._name(opened.scene))

    def _name(self, scene: Scene) -> int:
        return hashed(self._keys[scene.files[0].url])

    def fresh(self, again: bool = False) -> list[Opened]:
        """Open the scenes that are new or have changed, or all of them `again`."""
        found = []
        for scene in self.scenes:
            stamp = None
            with contextlib.suppress(FileNotFoundError):  # opening it will tell
                stamp = scene_stamp(scene, self._keys)
            if stamp in self._seen and not again:
                self._stamps.add(stamp)
                continue
            opened = self.attempt(scene, lambda s=scene, t=stamp: self._open(s, t, again))  # type: ignore[misc]
            if opened is not None and opened.array.size:
                found.append(opened)
            elif opened is not None:
                self.took_in(opened)
        return found

    def attempt(self, scene: Scene, action: Callable[[], Answer]) -> Answer | None:
        """Return what an action on a scene gives, or None if the scene waits or is set aside.

        Libraries give one error for a broken file and for a failing disk. So after an error the
        files are read as bytes, which only the storage can fail at, and the action is tried again.
        """
        for is_last in (False, True):
            precedent = copy.deepcopy(self.precedent)
            try:
                return action()
            except (RunError, MissingExtraError, MemoryError):
                raise
            except IncompleteError as error:
                self.precedent = precedent
                warn(f"{scene.name} waits until it is whole: {describe(error)}")
                break
            except Exception as error:
                self.precedent = precedent
                if is_last and _is_of_the_storage(error):
                    raise RunError(f"cannot read {scene.name}: {describe(error)}") from error
                if is_last:
                    self.put_aside(scene, describe(error))
                else:
                    _check_storage(scene)
        return None

    def put_aside(self, scene: Scene, reason: str) -> None:
        self.set_aside.append(reason if scene.name in reason else f"{scene.name}: {reason}")

    def _open(self, scene: Scene, stamp: int | None, again: bool) -> Opened:
        if scene.lacks:
            raise IncompleteError(f"it has no file of {' or '.join(scene.lacks)}")
        if self._is_being_written(scene):
            warn(f"the last row of {scene.name} has no line end, and waits in case it is cut short")
            table = scene.files[0]
            scene = scene._replace(files=[_WholeRows(table.url, table.options)])
            stamp = None
        array = self.opener.open_all_months(scene.files, scene.quality, self.precedent)
        dim = choose_dim(array, self.opener.layout.dim)
        is_wanted = np.ones(array.sizes[dim], bool)
        stamps = [] if stamp is None else [stamp]
        if stamp is None and scene.files[0].is_folder() and is_zarr(scene.files[0]):
            labels = array[choose_labels(array, dim, self.opener.layout.dim)].values
            stamps = step_stamps(scene.files[0], dim, labels).tolist()
            is_wanted = np.array([again or own not in self._seen for own in stamps])
            self._stamps.update(self._seen.intersection(stamps))
            array = array.assign_coords({dim: array[dim]})  # unlabelled steps keep their numbers
        if self.opener.months is not None:
            is_wanted &= np.isin(months_along(array, self.opener.layout.dim), [*self.opener.months])
        if not is_wanted.all():
            array = array.isel({dim: np.flatnonzero(is_wanted)})
        return Opened(scene, array, stamps, self._name(scene) in self._names)

    def _is_being_written(self, scene: Scene) -> bool:
        """Whether it is the table that changed last, just now, and lacks its usual line end."""
        table = scene.files[0]
        if table.suffix not in _TEXT_TABLES or not table.is_local:  # an object appears whole
            return False
        ends_line = table.read().rstrip(b"\0 \t")[-1:] in b"\r\n"
        if self.precedent.ends_lines is None:
            self.precedent.ends_lines = ends_line
        if ends_line or not self.precedent.ends_lines:
            return False
        changed = [s.files[0].fs.info(s.files[0].url)["mtime"] for s in (scene, *self.scenes)]
        return bool(changed[0] == max(changed) > time.time() - _WRITING)


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__


def _is_of_the_storage(error: BaseException) -> bool:
    """Whether the system gave it, and for another reason than that this file is barred or gone."""
    lasting = InputError | FileNotFoundError | PermissionError | IsADirectoryError
    return any(
        isinstance(cause, OSError) and (cause.errno or 0) > 0 and not isinstance(cause, lasting)
        for cause in _causes(error)
    )


def _check_storage(scene: Scene) -> None:
    for place in (*scene.files, *scene.quality):
        try:
            if not place.is_folder():
                with place.fs.open(place.url) as file:
                    while file.read(2**24):
                        pass
        except (FileNotFoundError, PermissionError):
            continue
        except Exception as error:  # each file system has errors of its own
            raise RunError(f"cannot read {place}: {describe(error)}") from error
