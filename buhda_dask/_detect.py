"""`detect`, `detect_each` and `segment`, the main calls."""

import datetime
import os
from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import Any, Literal, TypeAlias

import dask.array as da
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from .inputs.options import Options
from .inputs.request import make_request
from .jobs.checkpoint import open_checkpoint
from .pipeline.run import is_lazy, open_runner, run

Table: TypeAlias = xr.DataArray | xr.Dataset | pd.DataFrame | pd.Series | ArrayLike
Data: TypeAlias = Table | da.Array
Labels: TypeAlias = xr.DataArray | pd.Series | da.Array | ArrayLike | str  # or a coordinate's name
Of = Literal["mean", "variance", "spectrum", "correlation"]
Period = str | float | datetime.timedelta


def detect(
    data: Data,
    dim: Hashable | None = None,
    *,
    of: Of | Sequence[Of] = "mean",
    method: Literal["robust", "paper"] = "robust",
    alpha: float = 0.05,
    norm: Literal["both", "l2", "linf"] = "both",
    rho: float = 0.3,
    c_pm: float = 2,
    thresholds: tuple[float, float] | None = None,
    scale: float | Labels | None = None,
    postprocess: int = 1,
    pca: bool | int = False,
    min_size: int | None = None,
    max_changes: int | None = None,
    n_changes: int | None = None,
    segments: Literal["constant", "linear"] = "constant",
    runs: Labels | None = None,
    season: Period | Sequence[Period] | None = None,
    trend: int = 0,
    confounds: Table | Sequence[Table] | None = None,
    mask: Labels | None = None,
    by: Mapping[Any, int] | Labels | None = None,
    seed: int = 0,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    scratch: str | os.PathLike[str] | None = None,
) -> xr.Dataset:
    """Find the steps at which a panel changes.

    Chunked data runs on the current Dask client, or on local threads without one.

    Parameters
    ----------
    data : DataArray, Dataset, DataFrame, Series, nibabel image, NumPy or Dask array
        NaN is a gap. Arrays and frames have time on axis 0. A Dataset's numeric variables are
        pooled along a dimension ``variable``.
    dim : str, optional
        The dimension to segment: by default ``time``, else the only one with dates. All others
        together are the series.
    of : "mean", "variance", "spectrum", "correlation", or a list of these
        What changes. The result's ``of`` then says which of them shows each change.
    method : "robust" or "paper"
        Thresholds fitted to the data's noise, with refined positions; or the published procedure.
    alpha : float
        The chance of reporting any change where there is none; with ``by``, in each group. For
        ``"paper"``, that of each norm's threshold. Also the false discovery rate of ``changed``.
    norm : "both", "l2" or "linf"
        One norm alone gives the paper's BU(L2) or BU(L∞).
    rho, c_pm : float
        The paper's merge share and pre-merge constant.
    thresholds : (l2, linf), optional
        In place of calibration.
    scale : float or one value a series, optional
        The noise's known standard deviation, in place of the estimate.
    postprocess : 0, 1 or 2
        For ``"paper"``: none, Stage 1, or both stages.
    pca : bool or int
        Segment all, or this many, standardised principal component scores.
    min_size : int, optional
        A series' shortest segment, in steps: 4 for ``"robust"`` and 1 for ``"paper"`` by default.
    max_changes : int, optional
        Keep at most this many, the strongest.
    n_changes : int, optional
        Return the best so many, significant or not. ``strength`` tells which are.
    segments : "constant" or "linear"
        With ``"linear"``, each segment has a slope too, and a change is a jump, a bend or both.
    runs : a label a step, or a coordinate's name, optional
        Each run has its own level and ``trend``, and a join is never a change.
    season : "year", a time span, a number of steps, a list of these, or "auto", optional
        Fit three harmonics of each period to each series. ``"auto"`` takes the periods that the
        data shows, if any, and ``attrs["season"]`` names them.
    trend : int
        The degree of a polynomial drift fitted to each series.
    confounds : (time, k) array or table, or names of coordinates along time, optional
        Regressors fitted to each series, such as head motion. Text or categories, such as a
        radar's orbit, get a level each.
    mask : boolean array over the series dimensions, optional
        Which series to use.
    by : dict of tile sizes, array of labels, or a coordinate's name, optional
        Segment each group of series on its own.
    seed : int
        Of the simulated thresholds of ``"paper"``. The default method does not use it.
    progress : bool, optional
        By default a bar is shown in a terminal or a notebook.
    checkpoint : path or URL, optional
        A folder of partial sums, from which the same call resumes.
    scratch : path, optional
        Where large temporary data may go, on each worker.

    Returns
    -------
    xarray.Dataset
        A change at ``position`` k parts ``x[:k]`` from ``x[k:]``. Along ``change`` there are also
        ``time_before``, ``time_after``, ``duration``, ``time_end``, ``position_low``,
        ``position_high``, ``kind``, ``l2``, ``linf`` and ``strength``. The maps
        ``jump``, ``changed``, ``segment_mean``, ``scale`` and
        ``status`` are lazy where the input was. See ``result.buhda`` for tables and plots.

    References
    ----------
    Maeng, Wang and Fryzlewicz, "High-dimensional sparsity-adaptive multiple change-point
    detection".

    Examples
    --------
    >>> import buhda_dask
    >>> cube = buhda_dask.simulate(shape=(100, 20, 20), changes=[30, 70])
    >>> buhda_dask.detect(cube).position.values
    array([30, 70])
    """
    given = {name: value for name, value in locals().items() if name not in ("data", "dim")}
    return _detect(data, dim, Options(**given))


def detect_each(
    data: Data,
    dim: Hashable | None = None,
    *,
    bands: Hashable | bool | None = None,
    forms: str | Sequence[str] | None = None,
    alpha: float = 0.05,
    max_changes: int = 4,
    min_size: int | None = None,
    season: Period | Sequence[Period] | None = None,
    trend: int = 0,
    confounds: Table | Sequence[Table] | None = None,
    runs: Labels | None = None,
    mask: Labels | None = None,
    scale: float | Labels | None = None,
    seed: int = 0,
    progress: bool | None = None,
    scratch: str | os.PathLike[str] | None = None,
) -> xr.Dataset:
    """Find each series' own changes: jumps, ramps, dips and changes of its season.

    The noise, the bad dates and the threshold are learnt from a sample of the panel.

    Parameters
    ----------
    data, dim, season, trend, confounds, runs, mask, scale, seed, progress, scratch
        As for `detect`.
    bands : str or True, optional
        A dimension whose series change together, such as a pixel's bands. True takes a Dataset's
        variables, or a table's columns.
    forms : list of "jump", "ramp", "dip" and "season", optional
        The forms to look for: by default all, and the last only with a ``season``.
    alpha : float
        The false discovery rate among the reported changes.
    max_changes : int
        The most that a series may have. The strongest are kept, and ``status`` is then 4.
    min_size : int, optional
        The shortest segment, in a series' own observations: 2 by default.

    Returns
    -------
    xarray.Dataset
        ``position``, ``time_before``, ``time_after``, ``form``, ``duration``, ``time_end``,
        ``jump``, ``level_before``, ``strength`` and ``slope_after`` over ``ordinal`` and the
        series, in time order; ``changes_found``, ``scale`` and ``status`` over the series. It is
        lazy where the input was. ``result.buhda.largest()`` gives each series' largest change.

    References
    ----------
    "The fitter", in the manual's page on the method.

    Examples
    --------
    >>> import buhda_dask
    >>> panel = buhda_dask.simulate(shape=(100, 3), changes=[60], size=9, share=1)
    >>> buhda_dask.detect_each(panel).buhda.largest().position.values.tolist()
    [60, 60, 60]
    """
    given = {name: value for name, value in locals().items() if name not in ("data", "dim")}
    return _detect(data, dim, Options(**given, each=True))


def segment(
    data: Data,
    dim: Hashable | None = None,
    *,
    of: Of | Sequence[Of] = "mean",
    n_changes: int | None = None,
    n_states: int | None = None,
    max_changes: int | None = None,
    min_size: int | None = None,
    segments: Literal["auto", "constant", "linear"] = "auto",
    season: Period | Sequence[Period] | None = "auto",
    trend: int = 0,
    confounds: Table | Sequence[Table] | None = None,
    runs: Labels | None = None,
    mask: Labels | None = None,
    by: Mapping[Any, int] | Labels | None = None,
    alpha: float = 0.05,
    seed: int = 0,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    scratch: str | os.PathLike[str] | None = None,
) -> xr.Dataset:
    """Cut a panel into its epochs: a description, where `detect` is a test.

    The epochs are those of least squares, with each series scaled to the same variance. Their count
    allows for the panel's smoothness, and for states that recur.

    Parameters
    ----------
    data, dim, of, min_size, trend, confounds, runs, mask, by, seed, progress, checkpoint, scratch
        As for `detect`.
    n_changes : int, optional
        The best so many, in place of the count that the data suggests.
    n_states : int, optional
        The number of states among which the epochs are shared out.
    max_changes : int, optional
        The most that there may be.
    segments : "auto", "constant" or "linear"
        Levels or lines. ``attrs["segments"]`` says which were chosen.
    season : optional
        As for `detect`. ``"auto"`` fits only a day, a week or a year, since a task's blocks repeat
        as a season does. None fits no season.
    alpha : float
        Of ``significant``.

    Returns
    -------
    xarray.Dataset
        As from `detect`. Along ``change``, ``explained`` is the share of the panel's variation that
        is lost without it, and ``significant`` whether `detect`'s test passes it. Along
        ``segment``, epochs that are alike have the same ``state``.
        ``result.buhda.path()`` has the best answer for every count.

    References
    ----------
    ``segment``, in the manual's page on the method.

    Examples
    --------
    >>> import buhda_dask
    >>> cube = buhda_dask.simulate(shape=(100, 20, 20), changes=[30, 70])
    >>> buhda_dask.segment(cube).position.values
    array([30, 70])
    """
    given = {name: value for name, value in locals().items() if name not in ("data", "dim")}
    return _detect(data, dim, Options(**given, task="segment"))


def _detect(data: Data, dim: Hashable | None, options: Options) -> xr.Dataset:
    request = make_request(data, dim, options)
    with open_runner(is_lazy(request), options.progress) as runner:
        return run(request, runner, partial(open_checkpoint, request, None))
