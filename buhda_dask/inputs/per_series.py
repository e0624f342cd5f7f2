"""Options with one value a series: `mask`, `scale` and `by`, laid out as the panel's series are."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from .._errors import InputError, listed
from ..engine.grid import Cut, Grid
from ..engine.source import Array, without_mask
from ..geo.polygons import Labels, are_polygons, burn
from ..model.own_confounds import OwnConfounds
from .attributes import grid_attributes
from .columns import column_names
from .images import is_image, on_grid_of
from .options import is_number, whole_number
from .panel import Panel

_VARIES_IN_TIME = (
    "mask chooses whole series, but this one varies in time: turn the bad values into gaps with "
    "data.where(mask), or with --qa (qa= of open_panel)"
)


@dataclass(frozen=True)
class Groups:
    names: np.ndarray  # by code
    codes: Array | None = None
    grid: Grid | None = None  # in place of `codes`
    tiles: dict[Hashable, int] | None = None


def _laid_out(value: Any, panel: Panel, option: str) -> Array:
    """One axis a series dimension, of length 1 where the value does not vary."""
    dims = panel.series_dims
    if isinstance(value, str) and value in panel.array.coords:
        value = panel.array[value]
    if is_image(value) and {"nifti_affine", "cifti_header"} & panel.array.attrs.keys():
        value = on_grid_of(value, panel.array, option)
    if isinstance(value, pd.Series) and len(dims) == 1:
        named = dims[0] in panel.array.coords and not _is_unlabelled(value, panel)
        coords = {dims[0]: column_names(value.index)} if named else None
        value = xr.DataArray(value.to_numpy(), coords, dims)
    if not isinstance(value, xr.DataArray):
        value = _named(value, panel, option)
    value = value.squeeze([d for d, size in value.sizes.items() if size == 1 and d not in dims])
    for dim in value.dims:
        if dim == panel.dim and option == "mask":
            raise InputError(_VARIES_IN_TIME)
        if dim not in dims:
            raise InputError(
                f"{option} has the dimension {dim!r}, but must vary only over the series "
                f"dimensions ({listed(dims) or 'none here'})"
            )
        value = _matched(value, panel, dim, option)
    laid: Array = value.variable.set_dims(dims).data
    return laid if dims else laid.reshape(1)


def _is_unlabelled(value: pd.Series, panel: Panel) -> bool:
    """Whether its index merely counts, and the series' own labels are something else."""
    counting = pd.RangeIndex(len(value))
    ours = panel.array.indexes.get(panel.series_dims[0], counting)
    return bool(value.index.equals(counting) and not ours.isin(counting).all())


def _named(value: Any, panel: Panel, option: str) -> xr.DataArray:
    if isinstance(value, str):
        known = listed(name for name, c in panel.array.coords.items() if panel.dim not in c.dims)
        raise InputError(
            f"{option}={value!r} names no coordinate ({known or 'there are none'}): "
            "if it is a file, load it and pass its array"
        )
    value = getattr(value, "dataobj", value)  # a nibabel image
    values = value if isinstance(value, da.Array) else without_mask(value)
    choices = [panel.series_dims, tuple(d for d in panel.series_dims if d != "variable"), ()]
    for dims in choices:
        if values.shape == tuple(panel.array.sizes[d] for d in dims):
            return xr.DataArray(values, dims=dims)
    if option == "mask" and values.size == panel.array.size:
        raise InputError(_VARIES_IN_TIME)
    raise InputError(
        f"{option} has the shape {values.shape}, but the series ({listed(panel.series_dims)}) have "
        f"{panel.array.shape[1:]}: match that, or pass a DataArray with named dimensions"
    )


def _matched(value: xr.DataArray, panel: Panel, dim: Hashable, option: str) -> xr.DataArray:
    ours, theirs = panel.array.indexes.get(dim), value.indexes.get(dim)
    if isinstance(theirs, pd.MultiIndex):  # the panel's own has become plain coordinates
        levels = [panel.array[n].values for n in theirs.names if n in panel.array.coords]
        ours = pd.MultiIndex.from_arrays(levels) if len(levels) == theirs.nlevels else None
    if ours is not None and theirs is not None:
        if ours.equals(theirs):
            return value
        if (
            len(ours) > 1
            and ours.dtype.kind == "f"
            and theirs.dtype.kind in "iuf"
            and theirs.is_unique
        ):
            order = theirs.argsort()  # grids differ in their last bits, and in which way y runs
            tolerance = np.abs(np.diff(ours)).min() / 100
            found = theirs[order].get_indexer(ours, method="nearest", tolerance=tolerance)
            found = np.where(found < 0, -1, order[found])
        else:
            found = theirs.get_indexer(ours) if theirs.is_unique else np.full(len(ours), -1)
        if (found < 0).any():
            raise InputError(
                f"{option} is on another grid: it has no {dim} = {ours[found < 0][0]}; "
                "give it the data's coordinates"
            )
        return value.isel({dim: found})
    if value.sizes[dim] != panel.array.sizes[dim]:
        raise InputError(
            f"{option} has {value.sizes[dim]} values along {dim!r}, and the data "
            f"{panel.array.sizes[dim]}: put both on one grid"
        )
    return value


def _burnt(polygons: Any, panel: Panel, option: str) -> Labels:
    labels = burn(polygons, panel.array[0], grid_attributes(panel.array), option)
    codes = labels.codes if panel.array.chunks else labels.codes.compute()
    return labels._replace(codes=_laid_out(codes, panel, option))


def booleans_of(value: Any, panel: Panel, option: str) -> Array:
    """Lay out a mask, or mark the pixels whose centres lie in some polygons."""
    if are_polygons(value):
        unnamed = value.geometry.reset_index(drop=True)
        return _burnt(unnamed, panel, option).codes >= 0  # type: ignore[no-any-return]
    laid = _laid_out(value, panel, option)
    if laid.dtype.kind == "b":
        return laid
    if laid.dtype.kind not in "iuf" or ((laid != 0) & (laid != 1) & (laid == laid)).any():
        raise InputError(f"{option} must be boolean, or 0 and 1: compare it first, as in mask > 0")
    return laid == 1  # type: ignore[no-any-return]


def mask_of(mask: Any, panel: Panel) -> Array | None:
    """Return the option `mask` laid out over the series, with True for those to use."""
    if mask is None:
        return None
    laid = booleans_of(mask, panel, "mask")
    if not laid.any():
        raise InputError("there are no series: mask is False everywhere; True marks those to use")
    return laid


def scale_of(scale: Any, panel: Panel) -> Array | None:
    """Return the option `scale` laid out over the series, with NaN for those to leave out."""
    if scale is None:
        return None
    laid = _laid_out(scale, panel, "scale")
    if (
        laid.dtype.kind not in "iuf"
        or ((laid <= 0) | (laid == np.inf)).any()
        or (laid != laid).all()
    ):
        raise InputError("scale must be positive and finite, or NaN for a series to leave out")
    return laid.astype(np.float64)


def _as_one_array(confounds: Any) -> Any:
    return confounds.to_dataarray("confound") if isinstance(confounds, xr.Dataset) else confounds


def _own_dimensions(confounds: xr.DataArray, data: xr.DataArray) -> list[Hashable]:
    """A table's columns may share the name of the panel's dimension, but not its labels."""
    own = []
    for dim in (dim for dim in data.dims[1:] if dim in confounds.dims):
        ours, theirs = data.indexes.get(dim), confounds.indexes.get(dim)
        if ours is None or theirs is None:
            is_same = confounds.sizes[dim] == data.sizes[dim]
        else:
            is_same = ours.isin(theirs).any()
        own += [dim] * bool(is_same or dim not in ("series", "variable"))
    return own


def has_series_dimension(confounds: Any, data: xr.DataArray) -> bool:
    """Whether the confounds differ between the series of the time-first `data`."""
    is_labelled = isinstance(confounds, xr.DataArray | xr.Dataset)
    return is_labelled and bool(_own_dimensions(_as_one_array(confounds), data))


def own_confounds_of(given: xr.DataArray | xr.Dataset, panel: Panel) -> OwnConfounds:
    """Lay out confounds that vary along some series dimensions, such as the subject."""
    confounds = _as_one_array(given)
    n_steps = len(panel.labels)
    own = _own_dimensions(confounds, panel.array)
    if confounds.sizes.get(panel.dim) != n_steps or confounds.dtype.kind not in "biuf":
        raise InputError(
            f"confounds that vary along {listed(own)} need numbers for each of the {n_steps} "
            f"steps of {panel.dim!r}: they have {dict(confounds.sizes)} of {confounds.dtype}"
        )
    for dim in own:
        confounds = _matched(confounds, panel, dim, "confounds")
    values = confounds.transpose(*own, panel.dim, ...).values.astype(float)
    sizes = [panel.array.sizes[dim] if dim in own else 1 for dim in panel.series_dims]
    values = values.reshape(*sizes, n_steps, -1)
    n_varying = (np.count_nonzero(np.nan_to_num(values), axis=-2) > 1).sum(axis=-1)
    if np.isinf(values).any() or 2 * n_varying.max() + 4 > n_steps:
        raise InputError(
            f"confounds must be finite, and at most {n_steps // 2 - 2} for {n_steps} steps: choose "
            "fewer, as with --confound"
        )
    return OwnConfounds(values)


def groups_of(by: Any, panel: Panel) -> Groups | None:
    """Return the groups that the option `by` asks for, as tiles or as labels of the series."""
    if by is None:
        return None
    if isinstance(by, Mapping):
        return _tiles(by, panel)
    if is_number(by):
        raise InputError(f'by takes an array of labels, or tiles such as {{"y": {by}, "x": {by}}}')
    _, names, codes = labels_of(by, panel)
    varies = [axis for axis, size in enumerate(codes.shape) if size > 1]
    if len(varies) != 1:
        return Groups(names, codes)
    cuts = [Cut.into_tiles(size, size) for size in panel.values.shape[1:]]
    cuts[varies[0]] = Cut.by_codes(np.ravel(np.asarray(codes)), len(names))
    return Groups(names, grid=tuple(cuts))


def labels_of(by: Any, panel: Panel) -> Labels:
    """Return the names in an array of labels or in polygons, and each series' code among them."""
    if are_polygons(by):
        return _burnt(by, panel, "by")
    if isinstance(by, Mapping) or is_number(by):
        raise InputError("by takes polygons, an array of labels, or a coordinate's name here")
    name = by.name if isinstance(by, xr.DataArray | pd.Series) else None
    title = str(by if isinstance(by, str) else name or "group")
    labels = _laid_out(by, panel, "by")
    if isinstance(labels, da.Array) and sum(size > 1 for size in labels.shape) > 1:
        names = _names(labels.map_blocks(_block_names, dtype=labels.dtype).to_delayed().ravel())
        return Labels(title, names, labels.map_blocks(_codes, names, dtype=np.int32))
    names = _names([np.asarray(labels)])
    return Labels(title, names, _codes(np.asarray(labels), names))


def _block_names(labels: np.ndarray) -> np.ndarray:
    return np.asarray(pd.unique(labels.astype(labels.dtype.newbyteorder("=")).ravel()))


def _names(parts: Any) -> np.ndarray:
    names = _block_names(np.concatenate([_block_names(part) for part in da.compute(*parts)]))
    names = names[~pd.isna(names)]
    if not len(names):
        raise InputError("by holds no label: every value is missing")
    if names.dtype == object and all(is_number(name) for name in names):
        names = names.astype(np.float64)
    if names.dtype.kind == "f" and (names % 1 == 0).all():
        names = names.astype(np.int64)
    try:
        return np.sort(names)
    except TypeError as error:
        raise InputError("by mixes text and numbers: give all labels one type") from error


def _codes(labels: np.ndarray, names: np.ndarray) -> np.ndarray:
    flat = labels.astype(labels.dtype.newbyteorder("=")).ravel()
    return np.asarray(pd.Index(names).get_indexer(flat), np.int32).reshape(labels.shape)


def _tiles(by: Mapping[Hashable, Any], panel: Panel) -> Groups:
    dims = panel.series_dims
    if not by or not set(by) <= set(dims):
        raise InputError(
            f"tiles (by) cut series dimensions, which are {listed(dims) or 'none here'}, "
            f"not {listed(set(by) - set(dims)) or 'nothing'}"
        )
    tiles = {
        dim: whole_number(f"the tile size of {dim!r}", by[dim], 1) for dim in dims if dim in by
    }
    sizes = panel.array.sizes
    grid = tuple(Cut.into_tiles(sizes[dim], tiles.get(dim, sizes[dim])) for dim in dims)
    return Groups(np.arange(math.prod(cut.n_groups for cut in grid)), grid=grid, tiles=tiles)
