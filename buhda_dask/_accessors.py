"""`.buhda` on DataArrays and Datasets."""

import functools
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any, Concatenate, Literal, ParamSpec

import pandas as pd
import xarray as xr

from ._detect import Data, detect, detect_each
from ._errors import require
from .inputs.options import whole_number
from .results.fitted import fitted
from .results.largest import largest
from .results.view import View

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Arguments = ParamSpec("Arguments")


def _as_method(
    function: Callable[Concatenate[Any, Arguments], xr.Dataset],
) -> Callable[Concatenate[Any, Arguments], xr.Dataset]:
    @functools.wraps(function)
    def method(self: Any, /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> xr.Dataset:
        return function(self._data, *args, **kwargs)

    return method


@xr.register_dataarray_accessor("buhda")
class DataArrayAccessor:
    def __init__(self, data: xr.DataArray) -> None:
        self._data = data

    detect = _as_method(detect)
    detect_each = _as_method(detect_each)


@xr.register_dataset_accessor("buhda")
class DatasetAccessor:
    """`detect` and `detect_each` are for data; the rest is for results."""

    def __init__(self, data: xr.Dataset) -> None:
        self._data = data

    detect = _as_method(detect)
    detect_each = _as_method(detect_each)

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
        >>> result = buhda_dask.simulate(shape=(100, 40), changes=[30], share=1).buhda.detect()
        >>> result.buhda.table().position.tolist()
        [30]
        """
        return View(self._data).table(whole_number("series", series, 0))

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
        return View(self._data).tree()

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

    def largest(self, direction: Literal["up", "down"] | None = None) -> xr.Dataset:
        """Each series' largest change, or its largest in one direction.

        Parameters
        ----------
        direction : "up" or "down", optional

        Returns
        -------
        xarray.Dataset
            ``position``, ``time_after``, ``jump`` and ``strength`` over the series. Where there is
            no such change, ``position`` is -1 and the others are missing.

        Examples
        --------
        >>> import buhda_dask
        >>> result = buhda_dask.simulate(shape=(100, 40), changes=[30], share=1).buhda.detect()
        >>> int(result.buhda.largest("up").position.max())
        30
        """
        return largest(View(self._data), direction)

    def plot_series(
        self, data: Data, *, series: int = 4, isel: dict[Hashable, int | slice] | None = None
    ) -> "list[Axes]":
        """Observations, with the fitted model drawn through them.

        Parameters
        ----------
        data
            What was segmented.
        series : int
            How many to show, of those that changed most.
        isel : dict, optional
            One series to show in their place, as ``{"y": 10, "x": 20}``.

        Returns
        -------
        list of matplotlib.axes.Axes

        Examples
        --------
        >>> import buhda_dask
        >>> cube = buhda_dask.simulate(shape=(100, 8, 8), changes=[30], share=1)
        >>> len(cube.buhda.detect().buhda.plot_series(cube, series=2))
        2
        """
        view = self._view(None)
        from .plots.series import plot_series

        return plot_series(view, data, whole_number("series", series, 1), isel, None)

    def plot(
        self,
        data: Data | None = None,
        *,
        ax: "Axes | None" = None,
        series: int = 40,
        group: Hashable = None,
    ) -> "Axes":
        """A heat map of the ``series`` most affected, with the changes and their intervals.

        For a result made with ``by`` it shows when each group changed, unless one is chosen.

        Parameters
        ----------
        data : optional
            What was segmented, to show the observations in place of the fitted means.
        ax : matplotlib Axes, optional
        series : int
            How many rows to show.
        group : label, optional
            One group of a result made with ``by``.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import buhda_dask
        >>> cube = buhda_dask.simulate(shape=(100, 8, 8), changes=[30], share=1)
        >>> ax = cube.buhda.detect().buhda.plot(cube, series=10)
        >>> ax.figure.savefig("changes.png")
        """
        view = self._view(group)
        from .plots.timeline import plot_timeline

        return plot_timeline(view, data, ax, whole_number("series", series, 1))

    def plot_map(
        self,
        change: int | None = None,
        *,
        ax: "Axes | None" = None,
        group: Hashable = None,
        isel: dict[Hashable, int | slice] | None = None,
        direction: Literal["up", "down"] | None = None,
    ) -> "Axes":
        """The jump at one change, a row of the table; or the date of each series' largest change.

        Parameters
        ----------
        change : int, optional
            A row of the table. Without it the map is of dates.
        ax : matplotlib Axes, optional
        group : label, optional
            One group of a result made with ``by``.
        isel : dict, optional
            Narrows the map, as ``{"z": 12}`` does. Otherwise a volume is shown as slices.
        direction : "up" or "down", optional
            Date only the changes of this sign.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import buhda_dask
        >>> cube = buhda_dask.simulate(shape=(100, 8, 8), changes=[30], share=1)
        >>> cube.buhda.detect().buhda.plot_map(0).figure.savefig("jump.png")
        """
        view = self._view(group)
        from .plots.maps import plot_map

        return plot_map(View(view.result.isel(isel)) if isel else view, change, ax, direction)

    def plot_tree(self, *, ax: "Axes | None" = None) -> "Axes":
        """The bottom-up tree, with the merges that became changes in colour.

        Parameters
        ----------
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import buhda_dask
        >>> cube = buhda_dask.simulate(shape=(100, 8, 8), changes=[30], share=1)
        >>> cube.buhda.detect().buhda.plot_tree().figure.savefig("tree.png")
        """
        view = self._view(None)
        from .plots.tree import plot_tree

        return plot_tree(view, ax)

    def _view(self, group: Hashable) -> View:
        view = View(self._data)
        require("matplotlib", "plot")
        return view if group is None else view.of_group(group)
