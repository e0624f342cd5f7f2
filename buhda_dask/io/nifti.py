"""NIfTI: 4-D scans, 3-D masks and atlases, and maps."""

import contextlib
import gzip
import math
import os
import shutil
import tempfile
import weakref
import zlib
from collections.abc import Hashable, Mapping
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from .._errors import InputError, describe, require
from ..engine.source import lazy_view, task_name
from ..results.view import View
from .places import Place

nibabel = require("nibabel", "nifti")

_DIMS = ("x", "y", "z")
_SECONDS = {"msec": 1e-3, "usec": 1e-6}
_SMALL_BYTES = 2**23  # travels with the tasks, so the workers need no shared folder
_CHUNK_BYTES = 2**24


class _Scan:
    """An uncompressed file, time first. If it is a copy, it goes with this very object."""

    def __init__(self, path: str, original: str) -> None:
        if path != original:
            weakref.finalize(self, _discard, path)
        self.path, self.original, self.ndim = path, original, 4
        image = nibabel.load(path)
        self.shape = (image.shape[3], *image.shape[:3])
        self.dtype = image.dataobj[:1, :1, :1, :1].dtype.newbyteorder("=")
        if os.path.getsize(path) < image.dataobj.offset + _bytes(image):
            raise EOFError("the file is shorter than its header says")

    def __getitem__(self, key: tuple[slice, ...]) -> np.ndarray:
        # Where the copy has gone or cannot be seen, the original is slower but as good.
        path = self.path if os.path.exists(self.path) else self.original
        values = nibabel.load(path).dataobj[(*key[1:], key[0])]
        return np.ascontiguousarray(np.moveaxis(values, -1, 0), self.dtype)


def _discard(path: str) -> None:
    with contextlib.suppress(OSError):
        os.remove(path)


def _bytes(image: Any) -> int:
    return int(math.prod(image.shape) * image.get_data_dtype().itemsize)


def _load(place: Place) -> Any:
    try:
        if place.is_local:
            return nibabel.load(place.url)
        content = place.read()
        return nibabel.Nifti1Image.from_bytes(
            gzip.decompress(content) if place.suffix == ".nii.gz" else content
        )
    except Exception as error:
        raise InputError(f"cannot open {place} as NIfTI: {describe(error)}") from error


def _one_step(place: Place, dtype: np.dtype) -> np.ndarray:
    return np.ascontiguousarray(_load(place).dataobj, dtype)[None]


def _values(image: Any, place: Place, scratch: str | os.PathLike[str] | None) -> da.Array:
    if image.ndim == 3:
        dtype = np.result_type(image.get_data_dtype(), np.float32)  # each has its own scaling
        read = dask.delayed(partial(_one_step, place, dtype), task_name("nifti"))()
        return da.from_delayed(read, (1, *image.shape), dtype)
    if not place.is_local or _bytes(image) <= _SMALL_BYTES:
        values = np.moveaxis(np.asanyarray(image.dataobj), -1, 0)
        values = np.array(values, values.dtype.newbyteorder("="), order="C")
        return lazy_view(values, _chunks(values))
    path = place.url
    if place.suffix == ".nii.gz":
        if scratch is not None:
            os.makedirs(scratch, exist_ok=True)
        handle, path = tempfile.mkstemp(".nii", "buhda-", scratch and os.path.abspath(scratch))
        try:
            with os.fdopen(handle, "wb") as target, gzip.open(place.url) as source:
                shutil.copyfileobj(source, target, 2**22)
        except BaseException:
            os.remove(path)
            raise
    scan = _Scan(path, place.url)
    meta = np.empty((0,) * 4, scan.dtype)
    return da.from_array(scan, _chunks(scan), task_name("nifti"), fancy=False, meta=meta)


def _chunks(values: Any) -> tuple[tuple[int, ...], ...]:
    """Whole series, in runs that are contiguous in the file: x varies fastest there."""
    n, nx, ny, nz = values.shape
    rows = max(_CHUNK_BYTES // (n * nx * values.dtype.itemsize), 1)
    sizes = (n, nx, min(rows, ny), min(max(rows // ny, 1), nz))
    return tuple(da.core.normalize_chunks(sizes, values.shape))


def open_niftis(places: list[Place], scratch: str | os.PathLike[str] | None) -> xr.DataArray:
    """Several runs follow each other in the order given."""
    images = [_load(place) for place in places]
    first, parts = images[0], []
    for image, place in zip(images, places, strict=True):
        if image.ndim != 4 and not (image.ndim == 3 and len(images) > 1):
            raise InputError(f"{place} has {image.ndim} dimensions: a scan over time needs 4")
        check_grid(image, place, first.shape[:3], first.affine, str(places[0]))
        if _repetition_time(image) != _repetition_time(first):
            raise InputError(f"{place} does not match {places[0]}: it has another TR")
    for image, place in zip(images, places, strict=True):
        try:
            parts.append(_values(image, place, scratch))
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"cannot read {place}: {describe(error)}") from error
    values, step = da.concatenate(parts), _repetition_time(first)
    time = ("time", np.arange(len(values)) * (step or 1), {"units": "s"} if step else {})
    attrs = {
        "nifti_affine": first.affine.ravel().tolist(),
        "nifti_qform": first.header.get_qform().ravel().tolist(),
        "nifti_codes": [int(first.header[name]) for name in ("sform_code", "qform_code")],
        "nifti_units": first.header.get_xyzt_units()[0],
    }
    name = places[0].name[: -len(places[0].suffix)]
    return xr.DataArray(values, {"time": time}, ("time", *_DIMS), name, attrs)


def _repetition_time(image: Any) -> float:
    if image.ndim == 3:
        return 0.0
    step = float(str(image.header.get_zooms()[3]))  # 0.72, not float32's 0.72000003
    return step * _SECONDS.get(image.header.get_xyzt_units()[1], 1) if step > 0 else 0.0


def check_grid(image: Any, place: Place, shape: tuple[int, ...], affine: Any, other: str) -> None:
    if image.shape[:3] != shape:
        reason = f"{image.shape[:3]} voxels against {shape}"
    elif affine is not None and not np.allclose(image.affine.ravel(), np.ravel(affine), atol=1e-2):
        reason = "its affine differs"
    else:
        return
    raise InputError(f"{place} is on another grid than {other} ({reason}): resample it")


def open_volume(place: Place, panel: xr.DataArray) -> xr.DataArray:
    image = _load(place)
    if math.prod(image.shape[3:]) != 1:
        raise InputError(f"{place} has the shape {image.shape}: a mask or an atlas is one volume")
    shape = tuple(panel.sizes.get(dim, 0) for dim in _DIMS)
    check_grid(image, place, shape, panel.attrs.get("nifti_affine"), "the data")
    values = np.asanyarray(image.dataobj).reshape(shape)
    return xr.DataArray(values.astype(values.dtype.newbyteorder("=")), dims=_DIMS)


def check_writable(dims: tuple[Hashable, ...], attrs: Mapping[Any, Any]) -> None:
    if "nifti_affine" not in attrs or set(dims) != set(_DIMS):
        raise InputError("NIfTI output needs the affine of a NIfTI input: write zarr or NetCDF")


def write_nifti(view: View, planes: xr.DataArray, path: str) -> None:
    """One volume a plane, written a volume at a time."""
    attrs, jump = view.result.attrs, planes.transpose("plane", *_DIMS)
    affine, header = np.reshape(attrs["nifti_affine"], (4, 4)), nibabel.Nifti1Header()
    header.set_data_shape((*jump.shape[1:], max(len(jump), 1)))
    header.set_data_dtype(np.float32)
    sform, qform = map(int, attrs["nifti_codes"])
    header.set_qform(np.reshape(attrs.get("nifti_qform", affine), (4, 4)), qform)
    header.set_sform(affine, sform)
    header.set_xyzt_units(attrs["nifti_units"])
    names = [str(name) for name in jump["plane"].values]
    listing = "one volume of jumps a change" if "jump" not in names else ", ".join(names)
    header["descrip"] = f"buhda: {listing if names else 'no change'}".encode()
    with nibabel.openers.Opener(path, "wb") as file:
        header.write_to(file)
        for volume in jump if len(jump) else [np.full(jump.shape[1:], np.nan)]:
            file.write(np.asarray(volume, np.float32).tobytes("F"))
