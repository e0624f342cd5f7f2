"""Single series of a watch: the observations, a fit through them, and the alerts."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import pyplot
from matplotlib.axes import Axes

from ..inputs.panel import as_panel
from ..model.fill_codes import are_fill_codes
from ..results.view import View
from ..watch.dataset import calendar_of, labels_of, times_of
from ..watch.grid import on_grid
from ..watch.timeline import steps_among
from .common import TimeAxis, legend_above, literal
from .series import chosen_series, one_series


def plot_watched(
    watch: xr.Dataset, view: View, data: Any, count: int, isel: dict[Hashable, Any] | None
) -> list[Axes]:
    """`view` has the watch's confirmed alerts. `data` may hold any of its dates."""
    flat = chosen_series(view, count, isel)
    name = watch.attrs["time_coordinate"]
    panel = as_panel(data, name if name in getattr(data, "coords", ()) else None, fewest=1)
    steps = steps_among(labels_of(watch), panel.labels)
    values = on_grid(panel.array, watch)
    is_known = steps >= 0
    basis = calendar_of(watch).dates(times_of(watch), steps, np.empty((len(steps), 0))).basis
    rows = []
    for index, title in zip(flat, view.series_names(flat), strict=True):
        bands = np.asarray(values[:, :, *np.unravel_index(index, values.shape[2:])], float)
        bands = np.where(are_fill_codes(bands), np.nan, bands)
        titles = [f"{band}: {title}" for band in view.band_names or ()] or [title]
        rows += [(one_series(view, index), *row) for row in zip(titles, bands.T, strict=True)]

    figure = pyplot.figure(figsize=(10, 1 + 1.7 * len(rows)), layout="constrained")
    axes = list(figure.subplots(len(rows), sharex=True, squeeze=False)[:, 0])
    time = TimeAxis(view)
    for ax, (one, title, series) in zip(axes, rows, strict=True):
        seen = is_known & np.isfinite(series)
        is_alert = one.result["position"].values >= 0
        onsets = one.result["position"].values[is_alert]
        end = time.edges[watch.attrs["history_end"] + 1]
        ax.axvspan(time.edges[0], end, color="0.93", lw=0, label="history")
        at = time.steps[steps[seen]]
        ax.plot(at, series[seen], ".", color="0.5", markersize=3, label="observed")
        # The watch keeps no past fit, so the line is that of least squares, given the alerts.
        design = np.column_stack([basis[seen, 1:], steps[seen, None] >= onsets])
        fit = design @ np.linalg.lstsq(design, series[seen])[0]
        breaks = np.searchsorted(steps[seen], onsets)
        ax.plot(*(np.insert(x, breaks, np.nan) for x in (at, fit)), color="#0072B2", label="fit")
        lines = {"transform": ax.get_xaxis_transform(), "color": "#D55E00", "lw": 1}
        ax.vlines(time.edges[onsets], 0, 1, label="change", **lines)
        confirmed = one.result["step_confirmed"].values[is_alert]
        ax.vlines(time.steps[confirmed], 0, 1, linestyles=":", label="confirmed", **lines)
        ax.set_title(literal(title), loc="left", fontsize="small", pad=2)
    time.apply(axes[-1])
    legend_above(axes[0])
    return axes
