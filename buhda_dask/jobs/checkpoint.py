"""Checkpoints: a folder with `checkpoint.json`, and files of plain arrays.

Each file is a partial sum of the summary, the findings of some groups, or a finished pass of the
paper's method, whose driver resumes by running again and finding its passes answered.
"""

import io
import itertools
import json
import uuid
import zipfile
from collections.abc import Callable
from typing import Any

import numpy as np

from .._errors import InputError, RunError, describe, listed, note
from .._version import __version__
from ..engine.journal import Answer, Journal, fingerprint
from ..engine.progress import logger
from ..inputs.request import Request
from ..io.places import Place, StorageOptions

FORMAT = 2
MANIFEST = "checkpoint.json"

_ASKED = "question_floats"
_START_AFRESH = "delete it, or name another folder, to start afresh"


def _identity(request: Request) -> dict[str, Any]:
    """All that decides the passes, apart from the values themselves."""
    options = request.options
    settings = request.settings
    groups = request.groups
    plain = ("method", "alpha", "norm", "rho", "c_pm", "thresholds", "postprocess", "pca")
    identity = {name: getattr(options, name) for name in plain} | {
        "seed": None if options.robust else options.seed,
        "shape": request.panel.values.shape,
        "min_size": settings.min_size,
        "max_changes": settings.max_changes,
        "season, trend or confounds": _span(settings.design),
        "own confounds": request.own_confounds is not None,
        "scale": request.scale is not None,
        "mask": request.mask is not None,
        "by": groups and fingerprint((len(groups.names), groups.grid))[0],
        "task": options.task,
        "of": ",".join(options.of),
        "n_states": options.n_states,
        "n_changes": settings.n_changes,
        "segments": options.segments,
        "times": _span(settings.clock[:, None]),
        "runs": settings.joins,
        "season": options.finds_season,
    }
    return dict(json.loads(json.dumps(identity, default=lambda number: number.item())))


def _span(design: np.ndarray | None) -> list[float] | None:
    """A projection onto the design: unlike its columns, the same on every machine."""
    if design is None:
        return None
    probes = np.sin(np.outer(np.arange(1.0, len(design) + 1) ** 1.5, [1, 2, 3, 4]))
    return list(((design.T @ probes) ** 2).sum(axis=0) / len(design))


def _differs(stored: Any, current: Any) -> bool:
    if isinstance(stored, list) and isinstance(current, list) and len(stored) == len(current):
        return not np.allclose(stored, current, rtol=1e-9, atol=0)
    return bool(stored != current or isinstance(stored, bool) != isinstance(current, bool))


def open_checkpoint(request: Request, storage_options: StorageOptions) -> Journal:
    """Return the journal in the request's checkpoint, or one that keeps nothing."""
    if request.options.checkpoint is None:
        return Journal()
    place = Place.of(request.options.checkpoint, storage_options)
    try:
        return _Checkpoint(place, _identity(request))
    except OSError as error:
        raise InputError(f"cannot use the checkpoint {place}: {describe(error)}") from error


class _Checkpoint(Journal):
    keeps = True

    def __init__(self, place: Place, identity: dict[str, Any]) -> None:
        self._place = place
        self._names = {name for name in place.names() if not name.endswith(".tmp")}
        self._manifest = {"buhda_checkpoint_format": FORMAT, "buhda_version": __version__}
        self._manifest |= {"options": identity, "data": None}
        if not self._names:
            self._write_manifest()
            return
        found = self._read_manifest()
        if found["buhda_checkpoint_format"] < FORMAT:
            note(f"the checkpoint {place} is of an earlier release, so the run starts afresh")
            for name in self._names - {MANIFEST}:
                if name.startswith("pass-"):
                    (place / name).remove()
            self._names = {MANIFEST}
            self._write_manifest()
            return
        self._manifest = found
        stored: Any = self._manifest["options"]
        names = identity | stored
        if other := [name for name in names if _differs(stored.get(name), identity.get(name))]:
            what = (
                "data of another shape" if "shape" in other else f"other options ({listed(other)})"
            )
            raise InputError(f"the checkpoint {place} is of {what}: {_START_AFRESH}")

    def _read_manifest(self) -> dict[str, Any]:
        if MANIFEST not in self._names:
            raise InputError(f"{self._place} exists and is not a checkpoint: name a new folder")
        try:
            manifest = dict(json.loads((self._place / MANIFEST).read()))
            version = int(manifest["buhda_checkpoint_format"])
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"the checkpoint {self._place} is damaged: {_START_AFRESH}") from error
        if version > FORMAT:
            raise InputError(
                f"the checkpoint {self._place} has format {version}, newer than this version "
                f"reads ({FORMAT}): upgrade buhda-dask"
            )
        return manifest

    def _write_manifest(self) -> None:
        (self._place / MANIFEST).write(json.dumps(self._manifest, indent=1).encode())

    def bind(self, digest: int) -> None:
        if self._manifest["data"] is None:
            self._manifest["data"] = f"{digest:016x}"
            self._guarded(self._write_manifest)
        elif self._manifest["data"] != f"{digest:016x}":
            self.refuse_other_data()
        elif len(self._names) > 1:
            logger.info("resuming: the checkpoint holds %d passes", len(self._names) - 1)

    def refuse_other_data(self) -> None:
        raise InputError(
            f"the checkpoint {self._place} is of other data: the values, mask, scale or labels "
            f"have changed; {_START_AFRESH}"
        )

    def recall(self, request: Any, compute: Callable[[], Answer]) -> Answer:
        # The data's checksum is in the name, lest two jobs that begin together share passes.
        question, floats = fingerprint((str(self._manifest["data"]), self._key, request))
        for number in itertools.count():
            name = f"pass-{question}-{number}.npz"
            if name not in self._names or (answer := self._read_pass(name)) is None:
                break
            # Another processor, or another version, rounds differently.
            if np.allclose(answer.pop(_ASKED), floats, rtol=1e-4, atol=1e-5, equal_nan=True):
                return answer
        answer = compute()
        self._write_pass(name, answer | {_ASKED: floats})
        return answer

    def _part_stem(self, name: str) -> str:
        return f"pass-{fingerprint((str(self._manifest['data']), self._key, name))[0]}-"

    def parts(self, name: str) -> list[Answer]:
        stem = self._part_stem(name)
        files = sorted(file for file in self._names if file.startswith(stem))
        return [part for file in files if (part := self._read_pass(file)) is not None]

    def add_part(self, name: str, part: Answer) -> None:
        self._write_pass(
            f"{self._part_stem(name)}{uuid.uuid4().hex}.npz", part | {_ASKED: np.empty(0)}
        )

    def _write_pass(self, name: str, arrays: Answer) -> None:
        content = io.BytesIO()
        np.savez_compressed(content, allow_pickle=False, **arrays)
        self._guarded(lambda: (self._place / name).write(content.getvalue()))
        self._names.add(name)

    def _read_pass(self, name: str) -> Answer | None:
        try:
            with np.load(io.BytesIO((self._place / name).read()), allow_pickle=False) as file:
                return {_ASKED: file[_ASKED], **file}
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            logger.warning("repeating a pass: %s is damaged", self._place / name)
            return None

    @property
    def _key(self) -> str:
        return json.dumps(self._manifest["options"], sort_keys=True)

    def _guarded(self, write: Callable[[], None]) -> None:
        try:
            write()
        except OSError as error:
            raise RunError(
                f"cannot write the checkpoint {self._place}: {describe(error)}"
            ) from error
