"""GIFTI: series over the vertices of a cortical surface, and its masks and atlases."""

import re
from typing import Any

import numpy as np
import xarray as xr

from .._errors import InputError, describe, require
from .places import Place

nibabel = require("nibabel", "nifti")

_GEOMETRY = ("NIFTI_INTENT_POINTSET", "NIFTI_INTENT_TRIANGLE")
_LONGEST_TR = 50  # seconds. GIFTI names no unit, and a longer step is in milliseconds


def _load(place: Place) -> tuple[Any, np.ndarray]:
    """The image, and its (step, vertex) values."""
    try:
        image = (
            nibabel.load(place.url)
            if place.is_local
            else nibabel.GiftiImage.from_bytes(place.read())
        )
    except Exception as error:
        raise InputError(f"cannot open {place} as GIFTI: {describe(error)}") from error
    geometry = [nibabel.nifti1.intent_codes.code[name] for name in _GEOMETRY]
    arrays = [array.data for array in image.darrays if array.intent not in geometry]
    if len({len(array) for array in arrays}) != 1:
        raise InputError(f"{place} holds a mesh, not a value for each vertex: give a .func.gii")
    return image, np.vstack([array.reshape(len(array), -1).T for array in arrays])


def _meta(image: Any, key: str) -> str | None:
    return image.meta.get(key) or image.darrays[0].meta.get(key)


def _hemisphere(image: Any, place: Place) -> str | None:
    named = re.search(r"hemi-([LR])|(?:^|[._])([lr])h[._]|[._]([LR])[._]", place.name)
    structure = _meta(image, "AnatomicalStructurePrimary") or ""
    return "".join(named.groups("")).upper() if named else structure.removeprefix("Cortex")[:1]


def _step(image: Any) -> float:
    try:
        step = float(_meta(image, "TimeStep") or 0)
    except ValueError:
        return 0.0
    return step / 1000 if step > _LONGEST_TR else step


def open_giftis(places: list[Place]) -> xr.DataArray:
    """Several runs follow each other in the order given."""
    images, parts = zip(*map(_load, places), strict=True)
    for image, part, place in zip(images, parts, places, strict=True):
        if _hemisphere(image, place) != _hemisphere(images[0], places[0]):
            raise InputError(
                f"{place} is of another hemisphere than {places[0]}: give --stack hemisphere to "
                "take both as more series"
            )
        if part.shape[1] != parts[0].shape[1] or _step(image) != _step(images[0]):
            raise InputError(f"{place} does not match {places[0]}: it has other vertices, or TR")
    values = np.concatenate(parts)
    step = _step(images[0])
    coords: dict[str, Any] = {
        "time": ("time", np.arange(len(values)) * (step or 1), {"units": "s"} if step else {})
    }
    if len(parts) > 1 and len(parts[0]) > 1:
        coords["run"] = ("time", np.repeat(range(len(parts)), list(map(len, parts))))
    name = places[0].name.removesuffix(".gii")
    return xr.DataArray(values, coords, ("time", "vertex"), name, {"gifti": 1})


def open_surface_map(place: Place, panel: xr.DataArray) -> xr.DataArray:
    values = _load(place)[1]
    if values.shape != (1, panel.sizes.get("vertex")):
        raise InputError(f"{place} must hold one map, on the data's vertices")
    return xr.DataArray(values[0], dims="vertex")
