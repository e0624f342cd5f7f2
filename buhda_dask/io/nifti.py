"""NIfTI and CIFTI: scans, masks and atlases, and maps."""

import contextlib
import importlib
import io
import math
import os
import shutil
import tempfile
import weakref
import zlib
from collections.abc import Hashable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from .._errors import BrokenOutputError, InputError, describe, require
from ..engine.source import lazy_view, task_name
from ..inputs.images import (
    DIMS,
    check_is_series,
    is_cifti,
    labelled_like,
    on_grid_of,
    repetition_time,
    time_first,
)
from ..inputs.panel import check_length
from ..results.view import View
from .places import Place

nibabel = require("nibabel", "nifti")

try:  # three times as fast
    gzip = importlib.import_module("isal.igzip")
    _InflateError = importlib.import_module("isal.isal_zlib").error
except ImportError:
    gzip = importlib.import_module("gzip")
    _InflateError = zlib.error

_BATCH_BYTES = 2**27  # of maps: their chunks span all volumes, so few reads are much faster
_SMALL_BYTES = 2**23  # travels with the tasks, so the workers need no shared folder
_CHUNK_BYTES = 2**24


class _Scan:
    """An uncompressed file, time first. If it is a copy, it goes with this very object."""

    def __init__(self, path: str, original: str) -> None:
        if path != original:
            weakref.finalize(self, _discard, path)
        self.path = path
        self.original = original
        self.ndim = 4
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
        content = gzip.decompress(content) if place.suffix == ".nii.gz" else content
        kinds = nibabel.Cifti2Image, nibabel.Nifti2Image, nibabel.Nifti1Image
        fitting = (kind for kind in kinds if kind.header_class.may_contain_header(content))
        return next(fitting, nibabel.Nifti1Image).from_bytes(content)
    except Exception as error:
        raise InputError(f"cannot open {place} as NIfTI: {describe(error)}") from error


def _one_step(place: Place, dtype: np.dtype) -> np.ndarray:
    return np.ascontiguousarray(_load(place).dataobj, dtype)[None]


def _values(image: Any, place: Place, scratch: str | os.PathLike[str] | None) -> da.Array:
    if image.ndim == 3:
        dtype = np.result_type(image.get_data_dtype(), np.float32)  # each has its own scaling
        read = dask.delayed(partial(_one_step, place, dtype), task_name("nifti"))()
        return da.from_delayed(read, (1, *image.shape), dtype)
    if is_cifti(image):
        values = time_first(image)
        columns = _CHUNK_BYTES // values[:, 0].nbytes + 1
        return lazy_view(values, da.core.normalize_chunks((-1, columns), values.shape))
    if not place.is_local or _bytes(image) <= _SMALL_BYTES:
        values = time_first(image)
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
    first = images[0]
    parts = []
    for image, place in zip(images, places, strict=True):
        if not (image.ndim == 3 and len(images) > 1):
            check_is_series(image, place)
        check_length(image.shape[0 if is_cifti(image) else -1], "time", place)
        _check_grid(image, place, first, places[0])
        if not math.isclose(repetition_time(image), repetition_time(first), rel_tol=1e-4):
            raise InputError(f"{place} does not match {places[0]}: it has another TR")
    for image, place in zip(images, places, strict=True):
        try:
            parts.append(_values(image, place, scratch))
        except (OSError, EOFError, zlib.error, _InflateError) as error:
            raise InputError(f"cannot read {place}: {describe(error)}") from error
    array = labelled_like(first, da.concatenate(parts), places[0].name[: -len(places[0].suffix)])
    if len(parts) == 1 or first.ndim == 3:
        return array
    return array.assign_coords(run=("time", np.repeat(range(len(parts)), list(map(len, parts)))))


def _check_grid(image: Any, place: Place, first: Any, other: Place) -> None:
    if is_cifti(image) or is_cifti(first):
        axes = [one.header.get_axis(1) if is_cifti(one) else None for one in (image, first)]
        reason = "" if axes[0] == axes[1] else "other grayordinates"
    elif image.shape[:3] != first.shape[:3]:
        reason = f"{image.shape[:3]} voxels against {first.shape[:3]}"
    else:
        reason = "" if np.allclose(image.affine, first.affine, atol=1e-2) else "its affine differs"
    if reason:
        raise InputError(f"{place} is on another grid than {other} ({reason}): resample it")


def open_volume(place: Place, panel: xr.DataArray) -> xr.DataArray:
    return on_grid_of(_load(place), panel, place)


def stacked_dims(dims: tuple[Hashable, ...]) -> list[Hashable]:
    """Return the dimensions along which scans were stacked, such as the subject."""
    return [dim for dim in dims if dim not in (*DIMS, "grayordinate")]


def check_writable(dims: tuple[Hashable, ...], attrs: Mapping[Any, Any]) -> None:
    """Refuse series dimensions and attributes from which no NIfTI or CIFTI file can be made."""
    dims = tuple(dim for dim in dims if dim not in stacked_dims(dims)[:1])
    if "cifti_header" in attrs and dims == ("grayordinate",):
        return
    if "nifti_affine" not in attrs or set(dims) != set(DIMS):
        raise InputError(
            "NIfTI output needs the affine of a NIfTI input, and no dimensions but its x, y and z: "
            "write zarr or NetCDF"
        )


def _write_cifti(view: View, planes: xr.DataArray, path: str) -> None:
    if not path.endswith(".nii"):
        raise InputError("CIFTI cannot be compressed: end the output's name in .dscalar.nii")
    parser = nibabel.cifti2.parse_cifti2.Cifti2Parser()
    parser.parse(string=view.result.attrs["cifti_header"].encode())
    places = parser.header.get_axis(1)
    names = [str(name) for name in planes["plane"].values] or ["no change"]
    values = planes.values if len(planes) else np.full((1, len(places)), np.nan)
    axes = nibabel.cifti2.ScalarAxis(names), places
    image = nibabel.Cifti2Image(values.astype(planes.dtype), axes)
    is_dense = isinstance(places, nibabel.cifti2.BrainModelAxis)
    image.nifti_header.set_intent("ConnDenseScalar" if is_dense else "ConnParcelScalr")
    image.nifti_header["descrip"] = b"buhda"
    _write_checked([image.to_bytes()], path)


def _write_checked(parts: Iterable[bytes], path: str) -> None:
    written = found = 0
    with nibabel.openers.Opener(path, "wb") as file:
        for part in parts:
            file.write(part)
            written = zlib.crc32(part, written)
    with (gzip.open if path.endswith(".gz") else open)(path, "rb") as file:
        while part := file.read(_CHUNK_BYTES):
            found = zlib.crc32(part, found)
    if found != written:
        raise BrokenOutputError


def write_nifti(view: View, planes: xr.DataArray, path: str) -> None:
    """One volume a plane."""
    if "cifti_header" in view.result.attrs:
        _write_cifti(view, planes, path)
        return
    attrs = view.result.attrs
    jump = planes.transpose("plane", *DIMS)
    affine = np.reshape(attrs["nifti_affine"], (4, 4))
    header = nibabel.Nifti1Header()
    header.set_data_shape((*jump.shape[1:], max(len(jump), 1)))
    header.set_data_dtype(jump.dtype)
    sform, qform = map(int, attrs["nifti_codes"])
    header.set_qform(np.reshape(attrs.get("nifti_qform", affine), (4, 4)), qform)
    header.set_sform(affine, sform)
    header.set_xyzt_units(attrs["nifti_units"])
    names = [str(name) for name in jump["plane"].values]
    listing = "one volume of jumps a change" if "jump" not in names else ", ".join(names)
    header["descrip"] = f"buhda: {listing if names else 'no change'}".encode()
    _write_checked(_file_parts(header, jump), path)


def _file_parts(header: Any, planes: xr.DataArray) -> Iterator[bytes]:
    header.write_to(start := io.BytesIO())
    yield start.getvalue()
    if not len(planes):
        yield np.full(planes.shape[1:], np.nan, planes.dtype).tobytes()
    batch = max(_BATCH_BYTES // (8 * math.prod(planes.shape[1:])), 1)
    for first in range(0, len(planes), batch):
        for volume in planes[first : first + batch].values:
            yield volume.tobytes("F")
