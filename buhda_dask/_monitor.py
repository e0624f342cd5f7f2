"""`monitor` and `update`, the calls for data that keeps arriving."""

import os
from collections.abc import Hashable, Sequence
from typing import Any, Literal

import dask
import xarray as xr

from ._detect import Data, Labels, Period, Table
from ._errors import InputError, warn
from .inputs.options import Options
from .inputs.request import make_request
from .inputs.times import spelled
from .pipeline.run import is_lazy, open_runner
from .results.choice import Choice
from .watch.arrivals import arrived, delivery_of, late_values, told_late
from .watch.dataset import ALPHA, check_whole
from .watch.grid import with_series_of
from .watch.migration import current
from .watch.receipts import dates_with_values
from .watch.starting import start_watch, tally_of
from .watch.timeline import are_far_ahead
from .watch.updating import updated


def monitor(
    data: Data,
    dim: Hashable | None = None,
    *,
    season: Period | Sequence[Period] | None = None,
    confounds: Table | None = None,
    bands: Hashable | bool | None = None,
    mask: Labels | None = None,
    direction: Literal["up", "down"] | None = None,
    band: Hashable = None,
    alpha: float = ALPHA,
    seed: int = 0,
    progress: bool | None = None,
    scratch: str | os.PathLike[str] | None = None,
) -> xr.Dataset:
    """Fit each series' history, and begin to watch it for changes.

    Parameters
    ----------
    data, dim, season, confounds, bands, mask, seed, progress, scratch
        As for `detect_each`. A series that changes in its history is fitted from that change on.
    direction : "up" or "down", optional
        Alert only to changes of this sign. The others are learnt.
    band : label, optional
        The one that ``direction`` refers to, with ``bands``.
    alpha : float
        The chance that an unchanged series has an alert confirmed within 100 of its values.

    Returns
    -------
    xarray.Dataset
        A watch, which is lazy where the input was. ``watch.buhda.update(new)`` gives the next.
        Over the series it has ``alert``, ``time_after``, ``time_confirmed``, ``jump``,
        ``strength``, ``alerts_confirmed``, ``time_seen`` and ``status``. Its other variables are
        its private state.

    References
    ----------
    Equations (27) and (28) of the manual's page on the method.

    Examples
    --------
    >>> import buhda_dask
    >>> panel = buhda_dask.simulate(shape=(100, 3), changes=[80], size=9, share=1)
    >>> watch = buhda_dask.monitor(panel[:70]).buhda.update(panel[70:])
    >>> watch.alerts_confirmed.values.tolist()
    [1, 1, 1]
    """
    options = Options(
        each=True,
        season=season,
        confounds=confounds,
        bands=bands,
        mask=mask,
        alpha=alpha,
        seed=seed,
        progress=progress,
        scratch=scratch,
    )
    request = make_request(data, dim, options)
    choice = Choice(direction, band)
    choice.check(request.band_names)
    with open_runner(is_lazy(request), progress) as runner:
        return start_watch(request, choice, tally_of(request, runner), runner)


def update(watch: xr.Dataset, new: Data, *, confounds: Table | None = None) -> xr.Dataset:
    """Take in new values: of one date or many, in any order.

    Parameters
    ----------
    watch : xarray.Dataset
        From `monitor`, `update` or `open_result`. It is left as it is.
    new
        A map is cut or padded to the watch's grid, and a new name is a new series. Each series
        takes the values after its own last. Values that it has seen are passed over, and a warning
        counts those that came too late.
    confounds : optional
        As for `monitor`, with a row for each new date. By default they are the coordinates of
        ``new`` that have the names of the history's confounds.

    Returns
    -------
    xarray.Dataset
        The next watch, lazy if this one or the new data is. Its alerts are found at once, so
        store or persist a watch that is too large for memory after each update.

    Examples
    --------
    >>> import buhda_dask
    >>> panel = buhda_dask.simulate(shape=(100, 3), changes=[80], size=9, share=1)
    >>> watch = buhda_dask.update(panel[:80].buhda.monitor(), panel[80])
    >>> watch.buhda.alerts().alert.tolist()
    ['provisional', 'provisional', 'provisional']
    """
    watch = current(watch)
    check_whole(watch)
    delivery = delivery_of(watch, new, confounds)
    watch = with_series_of(delivery.array, watch)
    arrival = arrived(watch, delivery, _compute)
    labels = delivery.labels[arrival.tally.has_news]
    if (is_ahead := are_far_ahead(dates_with_values(watch), labels, in_future=True)).any():
        raise InputError(
            f"{spelled(labels[is_ahead][0])} lies in the future, far beyond the watch's dates, and "
            "would hold up every true date before it: correct it, or leave it out"
        )
    if (late := late_values(watch, arrival, None)).any():
        warn(
            f"{told_late(late, delivery.labels)}. To take that in, call monitor again on the "
            "history, and update with all that followed"
        )
    return updated(watch, [arrival], _compute)


def _compute(collection: Any) -> Any:
    return dask.compute(collection)[0]
