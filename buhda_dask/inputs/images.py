"""nibabel's images: a scan as a panel, and a mask or an atlas on a scan's grid."""

import json
import math
import re
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from .._errors import InputError, describe

DIMS = ("x", "y", "z")
_SECONDS = {"sec": 1.0, "msec": 1e-3, "usec": 1e-6}
_LONGEST_TR = 100  # seconds. A larger number without a unit is of milliseconds


def is_image(value: Any) -> bool:
    return hasattr(value, "dataobj") and hasattr(value, "header")


def is_cifti(image: Any) -> bool:
    return hasattr(image.header, "get_axis")


def _sidecar_time(image: Any) -> float | None:
    """Return the `RepetitionTime` of the JSON file that BIDS puts beside a scan, in seconds."""
    path = getattr(image, "get_filename", lambda: None)()
    sidecar = Path(re.sub(r"\.nii(?:\.gz)?$", "", path or "") + ".json")
    if not (path and sidecar.is_file()):
        return None
    try:
        stated = json.loads(sidecar.read_bytes()).get("RepetitionTime")
        return None if stated is None else float(stated)
    except (ValueError, TypeError, AttributeError) as error:
        raise InputError(f"cannot read RepetitionTime from {sidecar}: {describe(error)}") from error


def repetition_time(image: Any) -> float:
    """In seconds; 0 if it is unknown."""
    if is_cifti(image):
        return float(image.header.get_axis(0).step)
    if image.ndim == 3:
        return 0.0
    step = float(str(image.header.get_zooms()[3]))  # 0.72, not float32's 0.72000003
    unit = image.header.get_xyzt_units()[1] if hasattr(image.header, "get_xyzt_units") else "msec"
    if unit not in _SECONDS or not step > 0:
        if (stated := _sidecar_time(image)) is not None:
            return stated
        unit = "msec" if step >= _LONGEST_TR else "sec"
    return round(step * _SECONDS[unit], 9) if step > 0 else 0.0


def check_is_series(image: Any, name: object) -> None:
    if is_cifti(image) and not hasattr(image.header.get_axis(0), "step"):
        raise InputError(f"{name} holds maps, not a series over time: give a dtseries or ptseries")
    if not is_cifti(image) and image.ndim != 4:
        raise InputError(f"{name} has {image.ndim} dimensions: a scan over time needs 4")


def labelled_like(image: Any, values: Any, name: str) -> xr.DataArray:
    """`values` have time first."""
    step = repetition_time(image)
    header = image.header
    time = ("time", np.arange(len(values)) * (step or 1), {"units": "s"} if step else {})
    if is_cifti(image):
        attrs: dict[str, Any] = {"cifti_header": header.to_xml().decode()}
        return xr.DataArray(values, {"time": time}, ("time", "grayordinate"), name, attrs)
    attrs = {
        "nifti_affine": image.affine.ravel().tolist(),
        "nifti_codes": [2, 0],
        "nifti_units": "mm",
    }
    if hasattr(header, "get_qform"):
        attrs["nifti_qform"] = header.get_qform().ravel().tolist()
        attrs["nifti_codes"] = [int(header[code]) for code in ("sform_code", "qform_code")]
        attrs["nifti_units"] = header.get_xyzt_units()[0]
    return xr.DataArray(values, {"time": time}, ("time", *DIMS), name, attrs)


def time_first(image: Any) -> np.ndarray:
    values = np.asanyarray(image.dataobj)
    values = values if is_cifti(image) else np.moveaxis(values, -1, 0)
    return np.array(values, values.dtype.newbyteorder("="), order="C")


def from_image(image: Any) -> xr.DataArray:
    check_is_series(image, "the image")
    return labelled_like(image, time_first(image), "values")


def on_grid_of(image: Any, panel: xr.DataArray, name: object) -> xr.DataArray:
    """One volume, with its axes swapped and flipped to match the panel's affine."""
    values = np.asanyarray(image.dataobj)
    values = values.astype(values.dtype.newbyteorder("="))
    if is_cifti(image):
        if values.shape != (1, panel.sizes.get("grayordinate")):
            raise InputError(f"{name} must hold one map, on the data's grayordinates")
        return xr.DataArray(values[0], dims="grayordinate")
    if math.prod(image.shape[3:]) != 1:
        raise InputError(f"{name} has the shape {image.shape}: a mask or an atlas is one volume")
    values = values.reshape(image.shape[:3])
    shape = tuple(panel.sizes.get(d, 0) for d in DIMS)
    reason = f"{image.shape[:3]} voxels against {shape}"
    if "nifti_affine" in panel.attrs:
        # From the panel's voxel indices to the image's.
        mapping = np.linalg.solve(image.affine, np.reshape(panel.attrs["nifti_affine"], (4, 4)))
        axes = np.abs(mapping[:3, :3]).argmax(axis=0)
        expected = np.zeros((3, 4))
        for ours, theirs in enumerate(axes):
            is_flipped = mapping[theirs, ours] < 0
            expected[theirs, [ours, 3]] = (-1, values.shape[theirs] - 1) if is_flipped else (1, 0)
        if len(set(axes)) == 3 and np.allclose(mapping[:3], expected, atol=1e-2):
            flipped = tuple(np.flatnonzero(expected[:, :3].sum(axis=1) < 0).tolist())
            values = np.flip(values, flipped).transpose(axes)
        else:
            values, reason = values[:0], "its affine differs" if values.shape == shape else reason
    if values.shape != shape:
        raise InputError(f"{name} is on another grid than the data ({reason}): resample it")
    return xr.DataArray(values, dims=DIMS)
