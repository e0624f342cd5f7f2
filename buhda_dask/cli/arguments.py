"""Arguments that several commands take."""

import json
import os
from typing import Any

from .._errors import InputError, listed
from ..io.places import Place, StorageOptions
from ..io.writers import PICTURES
from ..jobs.reporting import Report
from ..results.choice import Choice


def storage_options(pairs: tuple[str, ...]) -> StorageOptions:
    """Return fsspec's options from KEY=VALUE pairs. True, false and JSON objects are parsed."""
    options: dict[str, Any] = {}
    for pair in pairs:
        key, found, value = pair.partition("=")
        if not found:
            raise InputError("--storage-option takes KEY=VALUE, as in anon=true")
        is_structured = value.lower() in ("true", "false") or value.startswith("{")
        try:
            options[key] = (
                json.loads(value if "{" in value else value.lower()) if is_structured else value
            )
        except ValueError:
            raise InputError(f"the value of --storage-option {key} is not valid JSON") from None
    return options or None


def are_coordinates(confounds: tuple[str, ...]) -> bool:
    """Whether --confounds names coordinates, and not files."""
    return bool(confounds) and all(n.isidentifier() and not os.path.isfile(n) for n in confounds)


def picture_place(path: str | None, storage: StorageOptions) -> Place | None:
    """Return where a plot goes, once its format and its folder are checked."""
    if path is None:
        return None
    place = Place.of(path, storage)
    if place.suffix not in PICTURES:
        raise InputError(
            f"cannot tell what to write to {place}: end its name in {listed(PICTURES)}"
        )
    if place.is_local:
        folder = os.path.dirname(place.url)
        while not os.path.exists(folder):
            folder = os.path.dirname(folder)
        if not (os.path.isdir(folder) and os.access(folder, os.W_OK)):
            raise InputError(f"cannot write {place}: {folder} is not a writable folder")
    return place


def report_of(given: dict[str, Any], storage: StorageOptions) -> Report:
    """Return what the options ask to be reported."""
    if given["label_column"] and not given["labels"]:
        raise InputError("--label-column names a column of --labels FILE: give that too")
    if given["every"] and not given["areas"]:
        raise InputError("--every gives the periods of --areas FILE: give that too")
    names = (name for name in Choice._fields if name != "where")
    choice = Choice(**{name: given[name] for name in names if given.get(name) is not None})
    files = {n: Place.of(given[n], storage) for n in ("where", "labels", "areas") if given[n]}
    return Report(
        choice=choice,
        where=files["where"].url if "where" in files else None,
        areas=files.get("areas"),
        labels=files["labels"].url if "labels" in files else None,
        label_column=given["label_column"],
        every=None if given["every"] == "all" else given["every"] or "year",
        storage=storage,
    )


def check_labels_are_used(given: dict[str, Any]) -> None:
    if given["labels"] and not given["areas"]:
        raise InputError("--labels gives the districts of --areas FILE here: give that too")
