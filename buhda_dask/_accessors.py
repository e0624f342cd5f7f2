"""`.buhda` on DataArrays and Datasets."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Concatenate, Literal, ParamSpec

import pandas as pd
import xarray as xr

from ._detect import detect, detect_each, segment
from ._monitor import monitor, update
from ._plot_methods import PlotMethods
from .inputs.options import whole_number
from .results import tables
from .results.areas import areas_of
from .results.changes import changes_of
from .results.choice import Choice
from .results.fitted import fitted
from .results.largest import largest
from .results.patches import patches
from .results.selecting import select, select_lazily
from .results.view import View
from .watch.alerts import alert_table, rows_since
from .watch.migration import current

Arguments = ParamSpec("Arguments")


def _as_method(
    function: Callable[Concatenate[Any, Arguments], xr.Dataset],
) -> Callable[Concatenate[Any, Arguments], xr.Dataset]:
    @functools.wraps(function)
    def method(self: Any, /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> xr.Dataset:
        return function(self._data, *args, **kwargs)

    return method


class DataArrayAccessor:
    def __init__(self, data: xr.DataArray) -> None:
        self._data = data

    detect = _as_method(detect)
    detect_each = _as_method(detect_each)
    segment = _as_method(segment)
    monitor = _as_method(monitor)


class DatasetAccessor(PlotMethods):
    """The four calls are for data, `update` and `alerts` for a watch, and the rest for results.

    `select`, `table`, `changes`, `areas`, `largest`, `patches`, `plot`, `plot_map` and
    `plot_series` also take a watch, whose changes are its confirmed alerts.
    """

    detect = _as_method(detect)
    detect_each = _as_method(detect_each)
    segment = _as_method(segment)
    monitor = _as_method(monitor)

    update = _as_method(update)

    def alerts(self, since: Any = "last") -> pd.DataFrame:
        """What a watch's last update raised, confirmed or withdrew; or the same from its ledger.

        Parameters
        ----------
        since : date, "start" or "last"
            A date gives the alerts that were confirmed or withdrawn by values from that date on,
            and those that such values have left provisional. ``"start"`` gives all.

        Returns
        -------
        pandas.DataFrame
            A row an alert: its series; ``alert``, which is ``"confirmed"``, ``"provisional"`` or
            ``"withdrawn"``, or for a series without new values ``"stopped"`` or ``"stuck"``;
            ``time_after``, ``time_confirmed``, ``jump`` and ``strength``. A series may have
            several.

        Examples
        --------
        >>> import buhda_dask
        >>> panel = buhda_dask.simulate(shape=(100, 3), changes=[80], size=9, share=1)
        >>> len(panel[:70].buhda.monitor().buhda.update(panel[70:85]).buhda.alerts())
        3
        """
        watch = current(self._data)
        return alert_table(watch, rows_since(watch, "last" if since is None else since))

    def select(
        self,
        direction: Literal["up", "down"] | None = None,
        *,
        band: Hashable = None,
        between: tuple[Any, Any] | None = None,
        min_jump: float | None = None,
        min_before: float | None = None,
        min_strength: float | None = None,
        form: str | Sequence[str] | None = None,
        where: Any = None,
        pick: Literal["largest", "first", "last"] | None = None,
        min_pixels: int = 1,
        within: int | None = None,
    ) -> xr.Dataset:
        """Keep only some of the changes. Every table, map, plot and file of the result follows.

        Parameters
        ----------
        direction : "up" or "down", optional
            Of the level. A change of the season's size alone has no direction.
        band : label, optional
            The one that direction, size and level refer to, in a result made with ``bands``.
        between : (first, last), optional
            Only changes that begin on these dates or between them. ``"2019"`` is the whole year.
        min_jump : float, optional
            The least size, without its sign, in the data's unit.
        min_before : float, optional
            The least level before the change, such as the NDVI of a forest.
        min_strength : float, optional
        form : "jump", "ramp", "dip" or "season", or a list of them, optional
        where : mask or GeoDataFrame, optional
            Only the series where it is true, or whose pixels' centres lie in the polygons.
        pick : "largest", "first" or "last", optional
            Of the changes that are left, keep one in each series.
        min_pixels, within
            Of those, keep the ones that lie in `patches` of at least so many pixels.

        Returns
        -------
        xarray.Dataset
            A result, whose `fitted` is still that of all the changes. A shared change stays in the
            table if a series that took part in it is left, so choosing among the series of a lazy
            result of `detect` reads its input. Of a watch, it holds the alerts as `detect_each`
            holds changes, and cannot be updated.

        Examples
        --------
        >>> import buhda_dask
        >>> each = buhda_dask.simulate("forest").buhda.detect_each(season="year")
        >>> loss = each.buhda.select("down", between=("2019", "2020"), min_jump=0.2)
        >>> bool((loss.buhda.changes().jump <= -0.2).all())
        True
        """
        choice = Choice(
            direction=direction,
            band=band,
            between=between,
            min_jump=min_jump,
            min_before=min_before,
            min_strength=min_strength,
            form=form,
            where=where,
            pick=pick,
            min_pixels=whole_number("min_pixels", min_pixels, 1),
            within=None if within is None else whole_number("within", within, 0),
        )
        return select(self._changes(), choice).result

    def changes(self) -> pd.DataFrame:
        """One row for each change of each series.

        The command's ``-o`` writes the same table a part at a time, to CSV or Parquet.

        Returns
        -------
        pandas.DataFrame
            The series' names or coordinates, and the change's dates, ``form``, ``jump``,
            ``level_before`` and ``strength``. A map with a CRS also has each pixel's ``hectares``.

        Examples
        --------
        >>> import buhda_dask
        >>> panel = buhda_dask.simulate(shape=(100, 3), changes=[30], size=9, share=1)
        >>> panel.buhda.detect_each().buhda.changes().position.tolist()
        [30, 30, 30]
        """
        return changes_of(self._changes())

    def areas(self, by: Any = None, every: str | None = "year") -> pd.DataFrame:
        """The pixels and hectares that changed, in each period and each district.

        Parameters
        ----------
        by : GeoDataFrame, array of labels or a coordinate's name, optional
            Polygons are named by their index, or else by their only column or the one called name.
            A pixel belongs to the last polygon that holds its centre.
        every : "year", "quarter", "month" or None
            None gives one total over all dates.

        Returns
        -------
        pandas.DataFrame
            A row for each label and period, with ``pixels`` and ``hectares``. A pixel counts once
            in each period in which it changed. Without a CRS, the hectares are NaN.

        Examples
        --------
        >>> import buhda_dask
        >>> each = buhda_dask.simulate("forest").buhda.detect_each(season="year")
        >>> list(each.buhda.select("down").buhda.areas())
        ['year', 'pixels', 'hectares']
        """
        return areas_of(self._changes(), by, every)

    def table(self, *, series: int = 0) -> pd.DataFrame:
        """One row a change; for `detect_each`, one row a date, with the series that changed on it.

        Parameters
        ----------
        series : int
            Also give how many series changed, and so many that moved most. That loads ``jump`` and
            ``changed``.

        Returns
        -------
        pandas.DataFrame
            The result's variables along ``change``: ``position``, ``time_after`` and so on.

        Examples
        --------
        >>> import buhda_dask
        >>> result = buhda_dask.simulate(shape=(100, 500), changes=[30], share=1).buhda.detect()
        >>> result.buhda.table().position.tolist()
        [30]
        """
        return tables.table_of(self._changes(), whole_number("series", series, 0))

    def tree(self) -> pd.DataFrame:
        """The solution path: one row a merge of steps u:v with v:w, and both its norms.

        Returns
        -------
        pandas.DataFrame
            With the columns ``u``, ``v``, ``w``, ``l2`` and ``linf``.

        Examples
        --------
        >>> import buhda_dask
        >>> cube = buhda_dask.simulate(shape=(100, 8, 8), changes=[30], share=1)
        >>> len(cube.buhda.detect().buhda.tree())
        99
        """
        return tables.tree_of(View(self._data))

    def path(self) -> pd.DataFrame:
        """Of `segment`: the best answer for each count of changes.

        Returns
        -------
        pandas.DataFrame
            By ``count``: the share of the variation that is ``explained``, and the ``positions``.

        Examples
        --------
        >>> import buhda_dask
        >>> cube = buhda_dask.simulate(shape=(100, 8, 8), changes=[30], share=1)
        >>> cube.buhda.segment().buhda.path().positions[1]
        [30]
        """
        return tables.path_of(View(self._data))

    def fitted(self, *, full: bool = False) -> xr.DataArray:
        """The segments at every step, lazily, in the input's shape.

        Parameters
        ----------
        full : bool
            Add each series' season, trend and confounds, to compare with the observations.

        Returns
        -------
        xarray.DataArray

        Examples
        --------
        >>> import buhda_dask
        >>> result = buhda_dask.simulate(shape=(100, 40), changes=[30], share=1).buhda.detect()
        >>> result.buhda.fitted().shape
        (100, 40)
        """
        return fitted(View(self._data), full)

    def largest(
        self,
        direction: Literal["up", "down"] | None = None,
        *,
        band: Hashable = None,
        between: tuple[Any, Any] | None = None,
        pick: Literal["largest", "first", "last"] = "largest",
    ) -> xr.Dataset:
        """Each series' largest change, or its first or last.

        Parameters
        ----------
        direction, band, between
            As for `select`.
        pick : "largest", "first" or "last"

        Returns
        -------
        xarray.Dataset
            That change's ``position``, ``time_after``, ``duration``, ``jump``, ``strength`` and so
            on, over the series. Where there is none, ``position`` is -1 and its dates are missing.

        Examples
        --------
        >>> import buhda_dask
        >>> result = buhda_dask.simulate(shape=(100, 40), changes=[30], share=1).buhda.detect()
        >>> int(result.buhda.largest("up").position.max())
        30
        """
        return largest(select_lazily(self._changes(), Choice(direction, band, between)), pick)

    def patches(
        self,
        direction: Literal["up", "down"] | None = None,
        band: Hashable = None,
        min_pixels: int = 1,
        within: int | None = None,
    ) -> Any:
        """Touching pixels with a change, as polygons. It needs the extra ``patches``.

        Parameters
        ----------
        direction, band
            As for `select`. A patch is made of its pixels' largest changes in one year.
        min_pixels : int
            Leave out smaller patches.
        within : int, optional
            Two pixels that share a side are joined only if their changes are at most this many
            steps apart. By default they are if the changes have one direction and, allowing for
            the pixels' gaps, lie within eight steps and a quarter of a year.

        Returns
        -------
        geopandas.GeoDataFrame
            A row a patch: its median ``date``, ``pixels``, ``hectares``, commonest ``form``, and
            mean ``jump`` and ``strength``.

        Examples
        --------
        >>> import buhda_dask
        >>> each = buhda_dask.simulate("forest").buhda.detect_each(season="year")
        >>> int(each.buhda.patches("down", min_pixels=5).pixels.min()) >= 5
        True
        """
        return patches(
            select_lazily(self._changes(), Choice(direction, band)),
            min_pixels=whole_number("min_pixels", min_pixels, 1),
            within=None if within is None else whole_number("within", within, 0),
        )
