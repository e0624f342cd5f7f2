"""`.buhda` on DataArrays and Datasets."""

import functools
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any, Concatenate, Literal, ParamSpec

import pandas as pd
import xarray as xr

from ._detect import detect, detect_each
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

        With ``series=k``, also how many series changed and the k that moved most. That loads
        ``jump`` and ``changed``.

        Examples
        --------
        >>> import buhda_dask
        >>> result = buhda_dask.simulate(shape=(100, 40), changes=[30], share=1).buhda.detect()
        >>> result.buhda.table().position.tolist()
        [30]
        """
        return View(self._data).table(whole_number("series", series, 0))

    def tree(self) -> pd.DataFrame:
        """The solution path: one row a merge of steps u:v with v:w, and both its norms."""
        return View(self._data).tree()

    def fitted(self, *, full: bool = False) -> xr.DataArray:
        """The segments at every step, lazily, in the input's shape.

        ``full`` adds each series' season, trend and confounds, to compare with the observations.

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

        Where there is none, ``position`` is -1 and the other variables of a change are missing.

        Examples
        --------
        >>> import buhda_dask
        >>> result = buhda_dask.simulate(shape=(100, 40), changes=[30], share=1).buhda.detect()
        >>> int(result.buhda.largest("up").position.max())
        30
        """
        return largest(View(self._data), direction)

    def plot_series(
        self, data: Any, *, series: int = 4, isel: dict[Hashable, Any] | None = None
    ) -> "list[Axes]":
        """Observations, with the fitted model drawn through them.

        It shows the one series that ``isel`` picks, as ``{"y": 10, "x": 20}`` does, or else the
        ``series`` that changed most.
        """
        view = self._view(None)
        from .plots.series import plot_series

        return plot_series(view, data, whole_number("series", series, 1), isel, None)

    def plot(
        self, data: Any = None, *, ax: "Axes | None" = None, series: int = 40, group: Any = None
    ) -> "Axes":
        """A heat map of the ``series`` most affected, with the changes and their intervals.

        It shows the fitted means, or the observations if ``data`` is given. For a result made
        with ``by`` it shows when each group changed, unless one ``group`` is chosen.
        """
        view = self._view(group)
        from .plots.timeline import plot_timeline

        return plot_timeline(view, data, ax, whole_number("series", series, 1))

    def plot_map(
        self,
        change: int | None = None,
        *,
        ax: "Axes | None" = None,
        group: Any = None,
        isel: dict[Hashable, Any] | None = None,
        direction: Literal["up", "down"] | None = None,
    ) -> "Axes":
        """The jump at one change, a row of the table; or the date of each series' largest change.

        A volume is shown as slices. ``isel`` narrows the map, as ``{"z": 12}`` does.
        """
        view = self._view(group)
        from .plots.maps import plot_map

        return plot_map(View(view.result.isel(isel)) if isel else view, change, ax, direction)

    def plot_tree(self, *, ax: "Axes | None" = None) -> "Axes":
        """The bottom-up tree, with the merges that became changes in colour."""
        view = self._view(None)
        from .plots.tree import plot_tree

        return plot_tree(view, ax)

    def _view(self, group: Any) -> View:
        view = View(self._data)
        require("matplotlib", "plot")
        return view if group is None else view.of_group(group)
