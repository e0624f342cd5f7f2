"""The methods of `.buhda` that draw a result or a watch. matplotlib is imported on first use."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, Literal

import xarray as xr

from ._detect import Data
from ._errors import InputError, require
from .inputs.options import whole_number
from .results.choice import Choice
from .results.selecting import select_lazily
from .results.view import View
from .watch.alerts import as_changes
from .watch.dataset import is_watch
from .watch.migration import current

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class PlotMethods:
    """The base of the Dataset's accessor, which holds the data and has its plots."""

    def __init__(self, data: xr.Dataset) -> None:
        self._data = data

    def plot_series(
        self,
        data: Data,
        *,
        series: int = 4,
        isel: dict[Hashable, int | slice] | None = None,
        sel: dict[Hashable, Any] | None = None,
    ) -> "list[Axes]":
        """Observations, with the fitted model drawn through them.

        Parameters
        ----------
        data
            What was segmented.
        series : int
            How many to show, of those that changed most. With bands, one series shows them all.
        isel : dict, optional
            One series to show in their place, as ``{"y": 10, "x": 20}``.
        sel : dict, optional
            The same by its label, or by the nearest coordinates.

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
        count = whole_number("series", series, 1)
        from .plots.series import indices_of, plot_series

        if sel is not None and isel is not None:
            raise InputError("give only one of sel and isel")
        place: Any = isel if sel is None else indices_of(view, sel)
        if is_watch(self._data):
            from .plots.watched import plot_watched

            return plot_watched(current(self._data), view, data, count, place)
        return plot_series(view, data, count, place, None)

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
        band: Hashable = None,
        patches: Any = None,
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
        band : label, optional
            The band that ``direction`` refers to.
        patches : GeoDataFrame, optional
            From `patches`, to be outlined.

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
        from .plots.maps import outline, plot_map

        view = View(view.result.isel(isel)) if isel else view
        ax = plot_map(select_lazily(view, Choice(direction, band)), change, ax)
        if patches is not None:
            outline(patches, ax)
        return ax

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

    def plot_path(self, *, ax: "Axes | None" = None) -> "Axes":
        """Of `segment`: the share of the variation that each count of changes explains.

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
        >>> cube.buhda.segment().buhda.plot_path().figure.savefig("path.png")
        """
        view = self._view(None)
        from .plots.path import plot_path

        return plot_path(view, ax)

    def plot_similarity(self, *, ax: "Axes | None" = None) -> "Axes":
        """Of `segment`: how alike the panel is at any two times, with the epochs outlined.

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
        >>> cube.buhda.segment().buhda.plot_similarity().figure.savefig("similarity.png")
        """
        view = self._view(None)
        from .plots.similarity import plot_similarity

        return plot_similarity(view, ax)

    def _changes(self) -> View:
        """Of a watch, all its confirmed alerts."""
        return View(as_changes(current(self._data)) if is_watch(self._data) else self._data)

    def _view(self, group: Hashable) -> View:
        view = self._changes()
        require("matplotlib", "plot")
        return view if group is None else view.of_group(group)
