"""When things changed: the most affected series over time, or each group's changes."""

from typing import Any

import numpy as np
from matplotlib import colormaps, patheffects
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.ticker import MaxNLocator

from .._errors import InputError, counted
from ..results.fitted import fitted_signal
from ..results.tables import table_of
from ..results.view import View
from .common import (
    KIND_COLOURS,
    TimeAxis,
    axes_or_new,
    kind_legend,
    literal,
    mark_joins,
    mark_states,
)
from .leaders import Leaders, leaders, observations
from .quantities import quantity_of
from .series import draw_spreads, one_series

_MOST_COLUMNS = 2000
_MOST_NAMES = 45
_CROWD = 30  # changes
_STRIP = 0.95  # of the axes' height: where the data ends


def plot_timeline(view: View, data: Any, ax: Axes | None, series: int) -> Axes:
    """Draw when things changed: counts by date, a row for each group, or the series that moved
    most."""
    time = TimeAxis(view)
    if view.is_each:
        if data is not None:
            raise InputError("each series has its own changes: draw data with plot_series(data)")
        return _counts(axes_or_new(ax, (10, 4)), view, time)
    if view.is_grouped:
        if data is not None:
            raise InputError("each group has its own changes: choose one with group= to draw data")
        ax = axes_or_new(ax, (10, 5))
        _groups(ax, view, time)
    else:
        quantity = quantity_of(view)
        shown = view if quantity is None else quantity.view
        found = leaders(shown, series)
        ax = axes_or_new(ax, (10, 5))
        if len(found.flat):
            values = None if data is None else observations(view, data, found.flat)
            if len(found.flat) == 1:
                _line(ax, view, time, leaders(view, 1), values)
            elif quantity is None:
                _heat_map(ax, view, time, found, values)
            else:  # the observations would not show it
                _heat_map(ax, shown, time, found, None, quantity.of_segment)
            _changes(ax, view, time)
        else:
            ax.text(0.5, 0.5, "No series could be used", ha="center", transform=ax.transAxes)
    time.apply(ax)
    mark_joins(ax, view, time)
    has_states = not view.is_grouped and mark_states(ax, view, time)
    kind_legend(ax, view.result["kind"].values, 1 + 0.05 * has_states)
    n_changes = view.result.sizes["change"]
    title = counted(n_changes, "change") if n_changes else "No changes"
    if "of" in view.result.attrs:
        title += f" of {' or '.join(view.result.attrs['of'].split())}"
    if has_states:
        title += f", {counted(len(set(view.result['state'].values)), 'state')}"
    ax.set_title(title, loc="left", y=1 + 0.05 * has_states)
    return ax


def _counts(ax: Axes, view: View, time: TimeAxis) -> Axes:
    table = table_of(view)
    width = 0.9 * np.median(np.diff(time.edges))
    at = time.steps[table["position"]]
    if view.band_dims:
        ax.bar(at, table["n_changed"], width, color="0.3", label="in any band")
    else:
        ax.bar(at, table["n_up"], width, color="#B2182B", label="up")
        of_season = table["n_changed"] - table["n_up"] - table["n_down"]
        if of_season.any():
            ax.bar(at, of_season, width, table["n_up"], color="#009E73", label="of season")
        ax.bar(at, -table["n_down"], width, color="#2166AC", label="down")
    ax.axhline(0, color="0.3", lw=0.6)
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    ax.yaxis.set_major_formatter(lambda count, _: f"{abs(count):,.0f}")
    ax.set_ylabel("series that changed")
    time.apply(ax)
    mark_joins(ax, view, time)
    total = int(table["n_changed"].sum())
    ax.set_title(counted(total, "change") if total else "No changes", loc="left")
    if total:
        ax.legend(frameon=False, fontsize="small")
    return ax


def _line(ax: Axes, view: View, time: TimeAxis, found: Leaders, values: np.ndarray | None) -> None:
    if values is not None:
        ax.plot(time.steps, values[:, 0], ".", color="0.55", markersize=3)
    if "segment_slope" in view.result or (view.durations_by_region() > 1).any():
        line = fitted_signal(one_series(view, found.flat[0]), False)
        ax.plot(time.steps, line.values, color="black", lw=1.8)
    else:
        ax.stairs(found.means[:, 0], time.edges[view.edges], baseline=None, color="black", lw=1.8)
    draw_spreads(ax, one_series(view, found.flat[0]), time)
    ax.set_ylabel(literal(view.series_names(found.flat)[0]))


def _heat_map(
    ax: Axes, view: View, time: TimeAxis, found: Leaders, values: np.ndarray | None, label: str = ""
) -> None:
    edges = view.edges
    cells = found.means
    lengths = np.diff(edges)[:, None] * np.isfinite(found.means)
    centre = np.nansum(cells * lengths, axis=0) / lengths.sum(axis=0)
    if values is not None:
        edges = np.unique(np.linspace(0, len(values), _MOST_COLUMNS + 1).astype(int))
        counts = np.add.reduceat(np.isfinite(values).astype(float), edges[:-1])
        cells = np.add.reduceat(np.nan_to_num(values), edges[:-1]) / np.where(
            counts, counts, np.nan
        )
    else:
        edges, cells = _through_ramps(view, cells)
    cells = (cells - centre) / found.scale
    limit = max(float(np.nanquantile(np.abs(cells), 0.98)), 0.5)
    mesh = ax.pcolormesh(
        time.edges[edges],
        np.arange(len(found.flat) + 1) - 0.5,
        cells.T,
        cmap=colormaps["RdBu_r"].with_extremes(bad="0.8"),
        vmin=-limit,
        vmax=limit,
        rasterized=True,
    )
    what = "segment mean" if values is None else "value"
    ax.figure.colorbar(
        mesh, ax=ax, pad=0.015, label=label or f"{what} less overall mean, in noise scales"
    )
    ax.set_ylim(len(found.flat) - 0.5, -0.5)
    _name_rows(ax, view.series_names(found.flat))
    label = "most affected series" if view.result.sizes["change"] else "some series"
    if not (view.has_named_series or view.series_dims == ("series",)):
        label += literal(f" ({', '.join(map(str, view.series_dims))})")
    ax.set_ylabel(label)


def _through_ramps(view: View, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The edges and values of cells: one a segment, and one for each step of a ramp."""
    starts = view.edges[:-1]
    durations = np.append(1, view.durations_by_region()[0])
    segment = np.repeat(np.arange(len(starts)), durations)
    step = np.concatenate([np.arange(duration) for duration in durations])
    to_go = (1 - (step + 1) / durations[segment])[:, None]
    cells = means[segment] + np.where(to_go > 0, to_go * (means[segment - 1] - means[segment]), 0)
    return np.append(starts[segment] + step, view.edges[-1]), cells


def _name_rows(ax: Axes, names: list[str]) -> None:
    rows = range(0, len(names), -(-len(names) // _MOST_NAMES))
    size = 6.5 if len(rows) > 20 else "small"
    ax.set_yticks(rows, [literal(names[row])[:32] for row in rows], fontsize=size)


def _intervals(view: View, time: TimeAxis) -> tuple[np.ndarray, np.ndarray]:
    """From the last step surely before each change to the first surely after it."""
    low, high = view.result["position_low"].values, view.result["position_high"].values
    return time.steps[low - 1], time.steps[high]


def _changes(ax: Axes, view: View, time: TimeAxis) -> None:
    result = view.result
    across = ax.get_xaxis_transform()
    colours = [KIND_COLOURS[kind] for kind in result["kind"].values]
    at = time.edges[result["position"].values]
    crowded = len(colours) > _CROWD
    halo = [] if crowded else [patheffects.withStroke(linewidth=3.6, foreground="white")]
    style: dict[str, Any] = {"transform": across, "path_effects": halo, "zorder": 4}
    # Intervals lie in a strip above the data, and so do the lines if they are many.
    bottom, top = ax.get_ylim()
    ax.set_ylim(bottom, bottom + (top - bottom) / _STRIP)
    foot = _STRIP if crowded else 0.0
    ax.vlines(at, foot, 1, colours, lw=1.0 if crowded else 2.0, **style)
    if "position_low" in result:
        ends = zip(*_intervals(view, time), strict=True)
        boxes = [[(a, _STRIP), (a, 1), (b, 1), (b, _STRIP)] for a, b in ends]
        spans = PolyCollection(boxes, facecolors=colours, alpha=0.4, transform=across, zorder=3)
        ax.add_collection(spans, autolim=False)
    first, last, is_ramp = _ramps(view, time)
    if is_ramp.any():
        colours = [colour for colour, wanted in zip(colours, is_ramp, strict=True) if wanted]
        ax.vlines(last, foot, 1, colours, "dashed", lw=1.2, **style)
        ax.hlines(np.full(len(last), 0.985), first, last, colours, lw=3, **style)


def _ramps(view: View, time: TimeAxis) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where each change that takes time begins and ends, and which changes those are."""
    position = view.result["position"].values
    duration = np.asarray(view.result.get("duration", np.ones_like(position)))
    is_ramp = duration > 1
    return time.edges[position[is_ramp]], time.steps[(position + duration - 1)[is_ramp]], is_ramp


def _groups(ax: Axes, view: View, time: TimeAxis) -> None:
    result = view.result
    rows = view.regions()
    colours = [KIND_COLOURS[kind] for kind in result["kind"].values]
    if "position_low" in result:
        low, high = _intervals(view, time)
        ax.hlines(rows, low, high, colours, alpha=0.4)
    first, last, is_ramp = _ramps(view, time)
    ax.hlines(rows[is_ramp], first, last, [colours[k] for k in np.flatnonzero(is_ramp)], lw=3)
    names = result["region"].values
    size = 36 if len(names) <= _MOST_NAMES else 8
    ax.scatter(time.edges[result["position"].values], rows, size, colours, linewidths=0)
    ax.set_ylim(len(names) - 0.5, -0.5)
    if len(names) <= _MOST_NAMES or not np.array_equal(names, np.arange(len(names))):
        _name_rows(ax, list(map(str, names)))
    else:
        ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    ax.grid(axis="y", color="0.92")
    ax.set_axisbelow(True)
    ax.set_ylabel("group")
