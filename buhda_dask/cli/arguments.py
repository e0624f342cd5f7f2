"""Arguments that several commands take."""

import json
import os
from typing import Any

from .._errors import InputError, listed
from ..io.places import Place, StorageOptions
from ..io.writers import PICTURES


def storage_options(pairs: tuple[str, ...]) -> StorageOptions:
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
