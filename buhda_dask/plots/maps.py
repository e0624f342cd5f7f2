"""Where things changed: the jump at one change, or the date of each series' largest."""

import math
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm, ListedColormap, Normalize
from matplotlib.patches import Patch

from .._errors import InputError
from ..inputs.times import spelled
from ..model.usable import is_used
from ..results.largest import largest
from ..results.view import View
from .common import TimeAxis, axes_or_new, kind_of_change, literal
from .quantities import quantity_of

_MOST_PIXELS = 1000  # a side
_MOST_POINTS = 20_000
_MOST_SLICES = 12
_MOST_DATES = 12  # that get a colour each
_MOST_NAMES = 60
_UNCHANGED = "0.88"
_NORTH_UP = (("y", "x"), ("lat", "lon"), ("latitude", "longitude"), ("rlat", "rlon"))


def plot_map(view: View, change: int | None, ax: Axes | None) -> Axes:
    """Map the jump at one change, or with None the date of each series' largest."""
    if not view.series_dims:
        raise InputError("a single series has no map: use plot()")
    if change is not None and view.is_each:
        raise InputError("each series has its own changes: leave change unset for a map of dates")
    return _dates(view, ax) if change is None else _jump(view, change, ax)


def outline(patches: Any, ax: Axes) -> None:
    if len(patches):
        patches.boundary.plot(ax=ax, color="#D55E00", lw=0.8, aspect=ax.get_aspect(), autolim=False)


def plot_largest_jump(view: View, ax: Axes) -> None:
    """Map the size of each series' largest change."""
    chosen = view.chosen_band(None)
    band = -1 if chosen is None else list(map(str, view.band_names or ())).index(chosen)
    found = largest(view).isel(dict.fromkeys(view.band_dims, band))
    title = "Jump at largest change" + "".join(f", in {found[d].values}" for d in view.band_dims)
    jump = found["jump"].fillna(0).where(found["scale"].notnull())
    _draw_jump(view, jump, abs(jump / found["scale"]), title, ax)


def _jump(view: View, change: int, ax: Axes | None) -> Axes:
    result = view.result
    count = view.result.sizes["change"]
    if not isinstance(change, int | np.integer) or not -count <= change < count:
        rows = f"a row of the table, from 0 to {count - 1}" if count else "unset: there is none"
        raise InputError(f"change must be {rows}, not {change!r}")
    row = {view.row_dim: view.rows()[change]}
    title = view.change_names()[change]
    if quantity := quantity_of(view, change):
        view = quantity.view
        result = quantity.view.result
        title = title.replace("jump", "change", 1)
    jump = result["jump"].isel(row)
    title = title[0].upper() + title[1:]
    title += f" {result[result.attrs['time_coordinate']].attrs.get('units', '')}".rstrip()
    if view.is_grouped:
        jump = jump.where(result["series_region"] == view.regions()[change])
        title += f", group {result['group'].values[change]}"
    interest = abs(jump / result["scale"]).where(result["changed"].isel(row)) ** 2
    return _draw_jump(view, jump, interest, title, ax, quantity and quantity.of_change)


def _draw_jump(
    view: View,
    jump: xr.DataArray,
    interest: xr.DataArray,
    title: str,
    ax: Axes | None,
    label: str | None = None,
) -> Axes:
    units = view.result["jump"].attrs.get("units")
    if "variable" in jump.dims or view.has_named_series:  # each may have its own units
        jump = jump / view.result["scale"]
        units = "noise scales"
    jump = _thinned(jump, interest)
    sizes = np.abs(jump.values[np.isfinite(jump.values)])
    limit = float(np.quantile(sizes, 0.999 if jump.ndim > 1 else 1)) if sizes.size else 0.0
    diverging = colormaps["RdBu_r"].with_extremes(bad="0.75")
    colours = ScalarMappable(Normalize(-limit or -1, limit or 1), diverging)
    label = label or (literal(f"jump ({units})") if units else "jump")
    ax = axes_or_new(ax, (7, 5.5))
    _draw(ax, jump, colours, label, _voxel_aspect(view))
    if jump.ndim > 1:
        _mark_sides(ax, view)
        ax.figure.colorbar(colours, ax=ax, label=label, extend="both", shrink=0.85)
    ax.set_title(literal(title), loc="left")
    return ax


def _dates(view: View, ax: Axes | None) -> Axes:
    time = TimeAxis(view)
    n_steps = len(view.labels)
    found = largest(view)["position"]
    position = found.where(found >= 0, n_steps).where(is_used(view.result["status"]), -1)
    position = _thinned(position, found >= 0)
    unused = position < 0
    position = position.where(position >= 0, n_steps)
    known = np.unique(position.values[position.values < n_steps])
    ax = axes_or_new(ax, (7, 5.5))
    what = f"{view.result.attrs.get('selected_pick', 'largest')} {kind_of_change(view)}"
    ax.set_title(f"Date of {what}" if len(known) else "No changes", loc="left")
    dates = position.copy(data=np.append(time.steps, np.nan)[position.values])
    if position.ndim == 1:
        _draw(ax, dates, None, time.title, 1.0)
        ax.set_ylim(time.edges[0], time.edges[-1])
        time.format(ax.yaxis)
        return ax
    backdrop = ScalarMappable(Normalize(0, 1), ListedColormap([_UNCHANGED, "white"]))
    _draw(ax, unused.astype(float), backdrop, "", _voxel_aspect(view))
    ax.legend(
        [Patch(facecolor=colour, edgecolor="0.4") for colour in (_UNCHANGED, "white")],
        ["unchanged", "no data"],
        loc="upper right",
        bbox_to_anchor=(1, -0.12),
        ncols=2,
        frameon=False,
        fontsize="small",
    )
    _mark_sides(ax, view)
    if 0 < len(known) <= _MOST_DATES and not (view.is_each or view.is_grouped):
        norm = BoundaryNorm(np.arange(len(known) + 1) - 0.5, len(known))
        colours = ScalarMappable(norm, colormaps["viridis"].resampled(len(known)))
        order = position.copy(data=np.searchsorted(known, position.values))
        _draw(ax, order.where(position < len(view.labels)), colours, "", _voxel_aspect(view))
        bar = ax.figure.colorbar(colours, ax=ax, label=time.title, shrink=0.85)
        bar.set_ticks(range(len(known)), labels=[literal(spelled(view.labels[k])) for k in known])
        bar.minorticks_off()
    else:
        colours = ScalarMappable(Normalize(time.steps[0], time.steps[-1]), colormaps["viridis"])
        _draw(ax, dates, colours, "", _voxel_aspect(view))
        if len(known):
            time.format(ax.figure.colorbar(colours, ax=ax, label=time.title, shrink=0.85).ax.yaxis)
    return ax


def _mark_sides(ax: Axes, view: View) -> None:
    """The subject's sides, such as left and right, that the picture's columns run between."""
    if "nifti_affine" not in view.result.attrs or view.result["status"].sizes.get("x", 1) == 1:
        return
    along_x = np.reshape(view.result.attrs["nifti_affine"], (4, 4))[:3, 0]
    axis = int(np.abs(along_x).argmax())
    sides = ("LR", "PA", "IS")[axis][:: 1 if along_x[axis] > 0 else -1]
    ax.text(0.01, 0.5, sides[0], transform=ax.transAxes, weight="bold")
    ax.text(0.99, 0.5, sides[1], transform=ax.transAxes, ha="right", weight="bold")


def _thinned(field: xr.DataArray, interest: xr.DataArray) -> xr.DataArray:
    """As (slices…, rows, columns), and no more than a picture can show.

    Of each run of slices, the one with most `interest` is shown.
    """
    field = field.squeeze([d for d in field.dims if field.sizes[d] == 1][: field.ndim - 1])
    if field.ndim == 1:
        return field[:: -(-field.size // _MOST_POINTS)].compute()
    plane = next((pair for pair in _NORTH_UP if set(pair) <= set(field.dims)), field.dims[-2:])
    field = field.transpose(..., *plane)
    side = _MOST_PIXELS if field.ndim == 2 else _MOST_PIXELS // 3
    step = -(-max(field.shape[-2:]) // side)
    chosen: list[Any] = []
    for dim, size in zip(field.dims[:-2], field.shape, strict=False):
        count = min(size, max(_MOST_SLICES // math.prod(map(len, chosen)), 1))
        runs = np.array_split(np.arange(size), count)
        totals = interest.sum(set(interest.dims) - {dim}).values if count < size else np.zeros(size)
        chosen.append([run[totals[run].argmax()] for run in runs])
    field = field.assign_coords({dim: field[dim] for dim in field.dims})
    return field[(*chosen, slice(None, None, step), slice(None, None, step))].compute()


def _voxel_aspect(view: View) -> float:
    if "nifti_affine" not in view.result.attrs:
        return 1.0
    width, height = np.linalg.norm(
        np.reshape(view.result.attrs["nifti_affine"], (4, 4))[:3, :2], axis=0
    )
    return float(height / width)


def _draw(
    ax: Axes, field: xr.DataArray, colours: ScalarMappable | None, label: str, aspect: float
) -> None:
    if field.ndim == 1:
        _along_series(ax, field, colours, label)
        return
    assert colours is not None
    style: dict[str, Any] = {"cmap": colours.cmap, "norm": colours.norm}
    rows, columns = (field[dim] for dim in field.dims[-2:])
    if field.ndim > 2:
        _slices(ax, field.sortby(rows) if rows.dtype.kind in "iuf" else field, style, aspect)
        return
    places = [_places(columns), _places(rows)]
    ax.pcolormesh(*places, field.values, shading="nearest", rasterized=True, **style)
    if field.dims in _NORTH_UP:
        ax.set_aspect(aspect)
    for axis, coordinate, at in zip((ax.xaxis, ax.yaxis), (columns, rows), places, strict=True):
        axis.set_label_text(literal(coordinate.name))
        if coordinate.dtype.kind in "OUT" and len(at) <= _MOST_NAMES:
            axis.set_ticks(at, [literal(name) for name in coordinate.values])
        else:
            ax.ticklabel_format(axis=axis.axis_name, useOffset=False, style="plain")  # type: ignore[attr-defined]
            axis.get_major_locator().set_params(nbins=4)  # type: ignore[call-arg]


def _places(coordinate: xr.DataArray) -> np.ndarray:
    values = coordinate.values
    if values.dtype.kind in "iuf" and abs(np.sign(np.diff(values * 1.0)).sum()) == len(values) - 1:
        return values
    return np.arange(len(values))


def _along_series(
    ax: Axes, field: xr.DataArray, colours: ScalarMappable | None, label: str
) -> None:
    names = field[field.dims[0]]
    at = _places(names)
    if colours is None:
        ax.scatter(at, field.values, 24 if field.size <= _MOST_NAMES else 4, "#31688E")
    elif field.size <= _MOST_NAMES and names.dtype.kind not in "iuf":
        ax.bar(at, field.values, color=colours.to_rgba(field.values), edgecolor="0.4", lw=0.4)
    else:
        ax.vlines(at, 0, field.values, colours.to_rgba(field.values).tolist())
    if names.dtype.kind in "OUT" and field.size <= _MOST_NAMES:
        size = 6.5 if field.size > 20 else "small"
        ax.set_xticks(at, [literal(n)[:24] for n in names.values], rotation=90, fontsize=size)
    else:
        ax.set_xlabel(literal(names.name))
    ax.set_ylabel(label)


def _slices(ax: Axes, field: xr.DataArray, style: dict[str, Any], aspect: float) -> None:
    *outer, height, width = field.shape
    count = math.prod(outer)
    across = min(math.ceil(math.sqrt(count * height / width)), count)
    pitch = 1.06 * width, 1.2 * height
    for i, at in enumerate(np.ndindex(*outer)):
        left, top = i % across * pitch[0], -(i // across) * pitch[1]
        extent = (left, left + width, top - height, top)
        ax.imshow(field.values[at], origin="lower", extent=extent, interpolation="nearest", **style)
        name = ", ".join(
            f"{d} = {field[d].values[k]}" for d, k in zip(field.dims, at, strict=False)
        )
        if len(ax.texts) < count:  # a backdrop may have named them already
            ax.text(left, top, literal(name), va="bottom", fontsize="x-small")
    ax.set_xlim(0, across * pitch[0])
    ax.set_ylim(-((count - 1) // across) * pitch[1] - height, 0.2 * height)
    ax.set_aspect(aspect)
    ax.set_axis_off()
