"""`monitor` and `update`, the calls for data that keeps arriving."""

import os
from collections.abc import Hashable, Sequence
from typing import Literal

import xarray as xr

from ._detect import Data, Labels, Period
from ._errors import InputError, input_logger, listed
from .inputs.options import Options
from .inputs.request import make_request
from .inputs.times import spelled
from .pipeline.run import is_lazy, open_runner
from .results.largest import Choice
from .watch.arrivals import arrivals_of
from .watch.dataset import ALPHA, check_watch
from .watch.starting import check_direction, start_watch
from .watch.updating import updated


def monitor(
    data: Data,
    dim: Hashable | None = None,
    *,
    season: Period | Sequence[Period] | None = None,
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
    data, dim, season, bands, mask, seed, progress, scratch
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
        ``strength`` and ``alerts_confirmed``. Its other variables are its private state.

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
        bands=bands,
        mask=mask,
        alpha=alpha,
        seed=seed,
        progress=progress,
        scratch=scratch,
    )
    request, choice = make_request(data, dim, options), Choice(direction, band)
    check_direction(choice, request)
    with open_runner(is_lazy(request), progress) as runner:
        return start_watch(request, choice, runner)


def update(watch: xr.Dataset, new: Data) -> xr.Dataset:
    """Take in new dates: one or many, in any order.

    Parameters
    ----------
    watch : xarray.Dataset
        From `monitor`, `update` or `open_result`. It is left as it is.
    new
        On the watch's grid, or on a part of it. Dates that the watch has seen are passed over. One
        that it has not seen, and that lies before its last, is refused.

    Returns
    -------
    xarray.Dataset
        The next watch, lazy if this one or the new data is. Store or persist it now and then.

    Examples
    --------
    >>> import buhda_dask
    >>> panel = buhda_dask.simulate(shape=(100, 3), changes=[80], size=9, share=1)
    >>> watch = buhda_dask.update(panel[:80].buhda.monitor(), panel[80])
    >>> watch.buhda.alerts().alert.tolist()
    ['provisional', 'provisional', 'provisional']
    """
    check_watch(watch)
    array, late, repeated = arrivals_of(watch, new)
    if len(late):
        last = spelled(watch[watch.attrs["time_coordinate"]].values[-1])
        raise InputError(
            f"{listed(map(spelled, late))} came late, as the watch has reached {last}: leave that "
            "out, or call monitor again on the whole history"
        )
    if len(repeated):
        input_logger.info("dates that the watch has seen are passed over: %d", len(repeated))
    return updated(watch, array)
