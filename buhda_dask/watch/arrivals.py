"""New data, checked against a watch, and then read once to learn what in it is new."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from .._errors import IncompleteError, InputError, counted, listed
from .._tuning import DATE_EFFECT_SERIES, OTHER_UNITS
from ..engine.source import Array, without_mask
from ..inputs.confounds import confound_table
from ..inputs.panel import as_panel
from ..inputs.times import spelled
from ..io.joining import are_same_units
from ..model.fill_codes import are_fill_codes
from .confounds import Coding
from .dataset import labels_of, state_of
from .grid import on_grid, value_dims
from .receipts import UNKNOWN, Receipts, Tally, tallied
from .timeline import salts_of, spans_among, steps_among

Compute = Callable[[Any], Any]  # of one Dask collection


class Delivery(NamedTuple):
    """Some images of one source, in the order of their dates."""

    array: xr.DataArray  # (image, …), on its own grid
    labels: np.ndarray
    confounds: pd.DataFrame  # a row an image

    def take(self, which: np.ndarray) -> "Delivery":
        images = np.flatnonzero(which)
        if len(images) == len(which):
            return self
        is_run = len(images) and images[-1] - images[0] == len(images) - 1
        array = self.array[slice(images[0], images[-1] + 1) if is_run else images]
        return Delivery(array, self.labels[images], self.confounds.iloc[images])


class Arrival(NamedTuple):
    """A delivery that has been read."""

    delivery: Delivery
    tally: Tally
    sample: np.ndarray  # (image, band, series): the values of the watch's sample

    def take(self, which: np.ndarray) -> "Arrival":
        return Arrival(self.delivery.take(which), self.tally.take(which), self.sample[which])


def delivery_of(
    watch: xr.Dataset, data: Any, confounds: Any = None, counts_on: bool = True
) -> Delivery:
    """Steps without labels follow the watch's if `counts_on`, and else count from its first."""
    name = watch.attrs["time_coordinate"]
    known = labels_of(watch)
    data, order, is_labelled = _with_time(watch, data, value_dims(watch))
    panel = as_panel(data, name if name in getattr(data, "coords", ()) else None, fewest=1)
    array = panel.array
    labels = panel.labels
    if not is_labelled and counts_on and known.dtype.kind in "iu":
        labels = known[-1] + 1 + np.arange(len(labels))
    elif not is_labelled and known.dtype.kind not in "iu":
        raise InputError(f"the new data has no {name!r}, and the watch has: give each step its own")
    ours, theirs = watch.attrs.get("input_units"), array.attrs.get("units")
    if ours is not None and isinstance(theirs, str) and not are_same_units(ours, theirs):
        raise InputError(f"the new data's units are {theirs!r}, and not {ours!r}: convert it")
    table = _confounds(Coding.of(watch), confounds, array, labels, order)
    array = array.drop_vars([n for n, c in array.coords.items() if array.dims[0] in c.dims])
    return Delivery(array, labels, table)


def _confounds(
    coding: Coding, given: Any, array: xr.DataArray, labels: np.ndarray, order: np.ndarray | None
) -> pd.DataFrame:
    """By default they are the coordinates of the same names. `order` has sorted the array."""
    if given is None and not coding.names:
        return pd.DataFrame(index=pd.RangeIndex(len(labels)))
    if given is None and not set(coding.names) <= set(array.coords):
        raise IncompleteError(
            f"the watch has the confounds {listed(coding.names)}: give the new data those as "
            "coordinates, or pass them as confounds"
        )
    constants = {
        name: (array.dims[0], np.full(len(array), c.values))
        for name, c in array.coords.items()
        if not c.ndim
    }
    as_given = slice(None) if order is None else np.argsort(order)
    steps = xr.DataArray(labels, dims=array.dims[:1])
    along = {name: c.variable for name, c in array.coords.items() if c.dims == steps.dims}
    steps = steps.assign_coords(constants | along)[as_given]
    table = confound_table(coding.names if given is None else given, steps, labels[as_given])
    return coding.matched(table if order is None else table.iloc[order])


def _with_time(
    watch: xr.Dataset, data: Any, dims: tuple[Hashable, ...]
) -> tuple[Any, np.ndarray | None, bool]:
    """Return the data with a dimension of time, sorted; that order; and whether it has labels."""
    dim, name = watch.attrs["dim"], watch.attrs["time_coordinate"]
    if isinstance(data, xr.DataArray | xr.Dataset):
        if dim not in data.dims:
            time = {name: (dim, np.atleast_1d(data[name].values))} if name in data.coords else {}
            data = data.drop_vars(time).expand_dims(dim).assign_coords(time)
        if name not in data.coords or data[name].dtype.kind not in "Mmiuf":
            return data, None, name in data.coords
        order = np.argsort(data[name].values, kind="stable")
        is_sorted = (np.diff(order) == 1).all()
        return (data, None, True) if is_sorted else (data.isel({dim: order}), order, True)
    if isinstance(data, pd.Series) and dims and data.name is not None and len(data) > 1:
        data = data.to_frame().T.infer_objects()  # a row of a table
    if isinstance(data, pd.Series | pd.DataFrame) or hasattr(data, "get_columns"):
        if not isinstance(getattr(data, "index", None), pd.DatetimeIndex):
            return data, None, True
        order = data.index.argsort(kind="stable")
        return data.iloc[order], order if data.index.is_unique else None, True
    values: Any = data
    if not isinstance(data, da.Array):
        values = np.ma.filled(np.ma.asarray(data, float), np.nan)
    if values.ndim - len(dims) not in (0, 1):
        raise InputError(
            f"the new data has the shape {values.shape}: it needs the watch's series "
            f"({listed(dims) or 'one'}), with time first if there are several dates"
        )
    values = values[None] if values.ndim == len(dims) else values
    return xr.DataArray(values, dims=(dim, *dims)), None, False


def arrived(watch: xr.Dataset, delivery: Delivery, compute: Compute) -> Arrival:
    """Read a delivery. The watch must have all its named series."""
    values = on_grid(delivery.array, watch)
    known = labels_of(watch)
    spans = spans_among(known, delivery.labels)
    last = state_of(watch)["last"] if (spans[0] < len(known)).any() else None
    tally = tallied(values, last, spans, salts_of(delivery.labels))
    sample = _sampled(values, watch["sample_index"].values)
    if not isinstance(tally, Tally):
        tally, sample = compute(dask.delayed(tuple)([tally, sample]))
    return Arrival(delivery, tally, np.moveaxis(without_mask(sample), 0, -1))


def _sampled(values: Array, flat: np.ndarray) -> Any:
    """(series, image, band)."""
    places: Any = np.unravel_index(flat, values.shape[2:])
    if not len(flat):
        return np.empty((0, *values.shape[:2]))
    if isinstance(values, np.ndarray):
        return np.moveaxis(values[(slice(None), slice(None), *places)], -1, 0)
    return values.vindex[:, :, *places]


def magnitudes(sample: np.ndarray) -> list[float]:
    """Return the median and the largest absolute value of a sample; none if it has few values."""
    sizes = abs(sample[np.isfinite(sample) & ~are_fill_codes(sample)].astype(float))
    return [] if len(sizes) < DATE_EFFECT_SERIES else [float(np.median(sizes)), float(sizes.max())]


def check_magnitude(watch: xr.Dataset, arrival: Arrival) -> None:
    """Refuse a map whose values are all of another order of size, as counts are to reflectances."""
    ours = watch.attrs.get("magnitudes", ())
    theirs = magnitudes(arrival.sample)
    if not (len(ours) and theirs and theirs[0] and watch["status"].ndim > 1):
        return
    if theirs[0] > OTHER_UNITS * ours[1] or OTHER_UNITS * theirs[1] < ours[0]:
        raise InputError(
            f"its values are about {theirs[0]:.3g}, and the history's about {ours[0]:.3g}: if "
            "it is in other units, convert it, or give it a scale"
        )


def late_values(watch: xr.Dataset, arrival: Arrival, is_known: bool | None) -> np.ndarray:
    """Return for each image how many of its values can no longer be taken, and never were.

    `is_known` says whether the same source was read before, and is None if that cannot be told.
    """
    tally = arrival.tally
    receipts = Receipts.of(watch)
    steps = steps_among(labels_of(watch), arrival.delivery.labels)
    taken = np.where(steps < 0, 0, receipts.counts[steps])
    is_repeat = np.isin(tally.behind_checksum, receipts.images) | (taken == UNKNOWN)
    is_repeat |= (steps >= 0) & (tally.behind_checksum == receipts.checksums[steps])
    if not is_known:  # tiles overlap, and the first to come counts there
        is_repeat |= (tally.given > tally.behind) & (tally.overtaken == 0)
    if is_known is None:
        is_repeat |= (taken == watch["status"].size) & (tally.behind < taken)
        is_known = all(
            arrival.delivery.array.sizes[d] == n for d, n in watch["status"].sizes.items()
        )
    count = np.where((tally.behind > taken) & is_known, tally.behind - taken, tally.behind)
    return np.where(is_repeat, 0, count)


def told_late(late: np.ndarray, labels: np.ndarray) -> str:
    """Return a sentence on the counts that `late_values` gives for images with these labels."""
    dates = listed(map(spelled, pd.unique(labels[late > 0])), 6)
    return (
        f"{counted(int(late.sum()), 'value')} of {dates} came late or had changed, and cannot "
        "count: each series takes only what follows its last value"
    )
