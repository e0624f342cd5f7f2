"""Files as more series on one time axis: `stack`."""

import itertools
import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from .._errors import InputError, listed, warn
from ..inputs import times
from .joining import check_units
from .places import Place


def stacked_files(
    arrays: list[xr.DataArray], places: list[Place], dim: Hashable, stack: str
) -> xr.DataArray:
    """On the union of the files' times and of their named series, with gaps where one lacks any."""
    first = arrays[0]
    if stack in (*first.dims, *first.coords):
        raise InputError(f"stack makes a new dimension, and {stack!r} exists: choose another name")
    check_units([array.attrs.get("units") for array in arrays], places)
    for array, place in zip(arrays, places, strict=True):
        if reason := _mismatch(first, array, dim):
            raise InputError(f"{place} cannot be stacked with {places[0]}: {reason}")
    arrays = list(arrays)
    for axis in first.dims:
        indexes: list[Any] = [array.indexes.get(axis) for array in arrays]
        if indexes[0] is None or (axis != dim and indexes[0].dtype.kind == "f"):
            continue
        if all(indexes[0].equals(index) for index in indexes):
            continue
        for index, place in zip(indexes, places, strict=True):
            if not index.is_unique:
                twice = times.spelled(index[index.duplicated()][0])
                raise InputError(f"{place} has {axis} {twice} twice: remove one, to stack it")
        union = indexes[0].append(indexes[1:]).unique()
        if axis == dim and union.dtype.kind != "O":
            for array in arrays:
                times.check_order(array[dim].values, dim)
            union = union.sort_values()
        if short := [p.name for p, i in zip(places, indexes, strict=True) if len(i) < len(union)]:
            warn(f"{listed(short, 3)} lack some {axis} of the other files, and have gaps there")
        arrays = [array.reindex({axis: union}) for array in arrays]
    whole = xr.concat(arrays, stack, coords="minimal", compat="override", join="override")
    whole = whole.assign_coords({stack: np.array(_telling_parts(places), object)})
    is_one_name = len({array.name for array in arrays}) == 1
    return whole.transpose(dim, stack, ...).rename(first.name if is_one_name else None)


def _mismatch(first: xr.DataArray, other: xr.DataArray, dim: Hashable) -> str | None:
    if set(first.dims) != set(other.dims):
        return f"it has the dimensions {listed(other.dims)}, not {listed(first.dims)}"
    if other.sizes[dim] == 1:
        return "it holds one step, where each file needs all: drop --stack to join files in time"
    if (dim in first.coords) != (dim in other.coords) or (
        times.has_dates(first[dim]) != times.has_dates(other[dim])
    ):
        return f"its {dim!r} is of another kind; give every file the same kind of time"
    affines = [array.attrs.get("nifti_affine", 0) for array in (first, other)]
    if not np.allclose(affines[0], affines[1], atol=1e-2):
        return "its affine differs; resample the scans to one grid"
    is_scan = first.attrs.keys() & {"nifti_affine", "cifti_header", "gifti"}
    if is_scan and first[dim].values[1] != other[dim].values[1]:
        return "it has another TR; resample it in time"
    for axis in first.dims:
        is_grid = axis != dim and first[axis].dtype.kind == "f"
        if (is_grid or axis not in first.coords) and first.sizes[axis] != other.sizes[axis]:
            return (
                f"it has {other.sizes[axis]} along {axis!r}, not {first.sizes[axis]}; cut the "
                "files to one length"
            )
        if is_grid:
            slack = np.abs(np.diff(first[axis])).min(initial=np.inf) / 100
            if np.abs(first[axis].values - other[axis].values).max() > slack:
                return f"it has other values of {axis!r}; put the files on one grid"
    return None


def _telling_parts(places: list[Place]) -> list[str]:
    """What differs between the paths: sub-01 and sub-02, of sub-01/sub-01_bold.nii and so on."""
    words = [re.split(r"([/\\_.])", str(place)) for place in places]
    if len(places) == 1:
        return [places[0].name.partition(".")[0]]
    if len(set(map(len, words))) == 1:
        for column in zip(*words, strict=True):
            if len(set(column)) == len(places):
                return list(column)
    start = _shared_words(words)
    end = _shared_words([own[start:][::-1] for own in words])
    return ["".join(own[start : len(own) - end]).strip("_.") or "_" for own in words]


def _shared_words(words: list[list[str]]) -> int:
    columns = zip(*words, strict=False)
    return len(list(itertools.takewhile(lambda column: len(set(column)) == 1, columns)))
