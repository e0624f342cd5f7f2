"""Single series: the observations, with the fitted model drawn through them."""

from collections.abc import Hashable
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from .._errors import InputError, listed
from ..forms import FORMS, SEASONAL_CODES
from ..inputs.options import is_number
from ..results.fitted import fitted_signal
from ..results.largest import largest
from ..results.view import View
from .common import TimeAxis, legend_above, literal, mark_joins
from .leaders import observations
from .quantities import quantity_of

_POOL = 200  # of the series that changed most, among which different dates are sought


def plot_series(
    view: View,
    data: Any,
    count: int,
    isel: dict[Hashable, Any] | None,
    figure: FigureBase | None,
) -> list[Axes]:
    """Draw the observations and the fit of the `count` series that changed most, or of one."""
    flat = chosen_series(view, count, isel)
    rows = [one_series(view, index) for index in flat]
    names = view.series_names(flat)
    values = observations(view, data, flat)
    if view.band_names:
        rows = [rows[0].of_band(k) for k in range(len(view.band_names))]
        names = [f"{band}: {names[0]}" for band in view.band_names]
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=(10, 1 + 1.7 * len(rows)), layout="constrained")
    axes = list(figure.subplots(len(rows), sharex=True, squeeze=False)[:, 0])
    time = TimeAxis(view)
    for ax, one, name, seen in zip(axes, rows, names, values.T, strict=True):
        ax.plot(time.steps, seen, ".", color="0.5", markersize=3, label="observed")
        if one.has_fit:
            _draw_fit(ax, one.whole_fit(), time)
        positions = _own_changes(one)
        seasonal = _seasonal_changes(one)
        for position in np.setdiff1d(positions, seasonal):
            ax.axvline(time.edges[position], color="#D55E00", lw=1, label="change")
        for position in seasonal:
            ax.axvline(time.edges[position], color="#009E73", ls="--", label="change of season")
        mark_joins(ax, view, time)
        ax.set_title(literal(name), loc="left", fontsize="small", pad=2)
    time.apply(axes[-1])
    legend_above(axes[0], axes)
    return axes


def _draw_fit(ax: Axes, one: View, time: TimeAxis) -> None:
    if "coefficient" in one.result:
        whole = fitted_signal(one, True).values
        ax.plot(time.steps, whole, color="#0072B2", lw=0.9, label="whole fit")
    jumps = np.setdiff1d(_own_changes(one), _ramp_starts(one))
    segments = (np.insert(x, jumps, np.nan) for x in (time.steps, fitted_signal(one, False).values))
    ax.plot(*segments, color="black", lw=1.6, label="segments")
    draw_spreads(ax, one, time)


def draw_spreads(ax: Axes, one: View, time: TimeAxis) -> None:
    """Shade two standard deviations about one series' segments, if the result has those."""
    if "segment_sd" in one.result and not one.is_grouped:
        reach = 2 * one.result["segment_sd"].values.repeat(np.diff(one.edges))
        fit = fitted_signal(one, True).values
        ax.fill_between(
            time.steps, fit - reach, fit + reach, color="#0072B2", alpha=0.15, lw=0, label="± 2 sd"
        )


def _seasonal_changes(one: View) -> np.ndarray:
    if not one.is_each:
        return np.empty(0, int)
    return np.asarray(one.result["position"].values[np.isin(one.result["form"], SEASONAL_CODES)])


def chosen_series(view: View, count: int, isel: dict[Hashable, Any] | None) -> np.ndarray:
    """Return the flat indices of those to show. With bands, one series shows them all."""
    if isel is not None:
        return _picked(view, isel)
    view = quantity.view if (quantity := quantity_of(view)) else view
    return _most_changed(view, 1 if view.band_dims else count)


def one_series(view: View, flat: int) -> View:
    place = np.unravel_index(flat, view.result["status"].shape or (1,))
    return View(view.result.isel(dict(zip(view.series_dims, place, strict=False))).compute())


def _own_changes(one: View) -> np.ndarray:
    result = one.result
    positions = result["position"].values
    if one.is_each:
        return np.asarray(positions[positions >= 0])
    if one.is_grouped:
        positions = one.positions_by_region()[int(result["series_region"])]
    return np.asarray(positions[result["changed"].values])


def _ramp_starts(one: View) -> np.ndarray:
    if one.is_each:
        smooth = [code for code, form in FORMS.items() if not form.is_sudden]
        return np.asarray(one.result["position"].values[np.isin(one.result["form"], smooth)])
    region = int(one.series_region())
    return np.asarray(one.positions_by_region()[region][one.durations_by_region()[region] > 1])


def indices_of(view: View, sel: dict[Hashable, Any]) -> dict[Hashable, int]:
    """Return the index of each label, or of the nearest coordinate if the label is a number."""
    if set(sel) != set(view.series_dims):
        raise InputError(f"sel must give one label for each of {listed(view.series_dims)}")
    found = {}
    for dim, label in sel.items():
        labels = view.result[dim].values
        if labels.dtype.kind in "iuf" and is_number(label):
            distances = abs(labels.astype(float) - label)
            reach = abs(np.diff(labels.astype(float))).max(initial=0)
            matches = (distances == distances.min()) & (distances <= reach)
        else:
            matches = np.arange(len(labels)) == pd.Index(labels).get_indexer_for([label])[0]
        if not matches.any():
            raise InputError(f"there is no {dim} at {label!r}: there are {listed(labels, 4)}")
        found[dim] = int(matches.argmax())
    return found


def _picked(view: View, isel: dict[Hashable, Any]) -> np.ndarray:
    if set(isel) != set(view.series_dims):
        raise InputError(f"isel must give one index for each of {listed(view.series_dims)}")
    shape = view.result["status"].shape
    place = [range(size)[isel[dim]] for dim, size in zip(view.series_dims, shape, strict=True)]
    return np.atleast_1d(np.ravel_multi_index(place, shape))


def _most_changed(view: View, count: int) -> np.ndarray:
    """In noise scales, and on different dates where there are some."""
    found = largest(view)
    size = (abs(found["jump"]).fillna(0) / found["scale"]).fillna(-1)
    size = size.max(view.band_dims) if view.band_dims else size
    sizes, positions = (da.asarray(x.data).ravel() for x in (size, found["position"]))
    pool = da.argtopk(
        sizes, min(_POOL, view.result.attrs["series_used"], sizes.size) or 1
    ).compute()
    _, first = np.unique(positions[pool].compute(), return_index=True)
    return np.asarray(np.concatenate([pool[np.sort(first)], np.delete(pool, first)])[:count])
