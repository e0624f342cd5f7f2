"""What the plots share: the time axis, the colours of the kinds, and new axes."""

from collections.abc import Sequence
from typing import Any

import matplotlib.dates as mdates
import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, MaxNLocator

from ..inputs import times
from ..results.view import View

KIND_COLOURS = {"l2": "#009E73", "linf": "#E69F00", "both": "#7B2D8E", "none": "#666666"}
_KIND_NAMES = {
    "l2": "dense (l2)",
    "linf": "sparse (linf)",
    "both": "both",
    "none": "not significant",
}


def axes_or_new(ax: Axes | None, size: tuple[float, float]) -> Axes:
    """Return `ax`, or the axes of a new figure of `size` inches."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=size, layout="constrained")[1]


def literal(text: object) -> str:
    """Matplotlib would read a pair of dollar signs as mathematics."""
    return str(text).replace("$", r"\$")


def legend_above(ax: Axes, others: Sequence[Axes] = ()) -> None:
    """Put one row above the axes, where it hides no data, with each label that any of them has."""
    pairs = (zip(*one.get_legend_handles_labels(), strict=True) for one in (ax, *others))
    entries = {label: handle for own in pairs for handle, label in own}
    ax.legend(
        entries.values(),
        entries,
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=len(entries),
        frameon=False,
        fontsize="small",
        borderaxespad=0,
    )


def kind_legend(ax: Axes, kinds: np.ndarray, height: float = 1.0) -> None:
    """Explain the colours of the `kinds` of change that occur, above the axes."""
    shown = [kind for kind in KIND_COLOURS if kind in set(kinds)]
    if shown:
        ax.legend(
            [Line2D([], [], color=KIND_COLOURS[kind], lw=2.5) for kind in shown],
            [_KIND_NAMES[kind] for kind in shown],
            loc="lower right",
            bbox_to_anchor=(1, height),
            ncols=len(shown),
            frameon=False,
            fontsize="small",
            borderaxespad=0.1,
        )


class TimeAxis:
    """`steps` places each step. A change at k is at `edges[k]`, between steps k - 1 and k."""

    def __init__(self, view: View) -> None:
        self._labels = view.labels
        values = times.comparable(view.labels)
        name = view.result.attrs["time_coordinate"]
        attrs = view.result[name].attrs
        name = literal(attrs.get("long_name", name))
        units = attrs.get("units")
        self.title = f"{name} ({literal(units)})" if units else name
        self._dated = values is not None and values.dtype.kind == "M"
        self._named = values is None
        if values is None:
            steps: Any = np.arange(len(view.labels))
        elif self._dated:
            steps = mdates.date2num(values)
        elif times.is_cftime(values):
            steps = times.decimal_years(values)
            self.title = "year"
        elif values.dtype.kind == "m":
            steps = values / np.timedelta64(1, "s")
            self.title = f"{name} (s)"
        else:
            steps = values
        self.steps = np.asarray(steps, np.float64)
        half = (np.ptp(self.steps) or 1.0) / (len(self.steps) - 1) / 2
        middles = (self.steps[1:] + self.steps[:-1]) / 2
        self.edges = np.concatenate([[self.steps[0] - half], middles, [self.steps[-1] + half]])

    def format(self, axis: Axis) -> None:
        if self._dated:
            locator = mdates.AutoDateLocator(minticks=4, maxticks=10)
            axis.set_major_locator(locator)
            axis.set_major_formatter(mdates.ConciseDateFormatter(locator))
        elif self._named:
            axis.set_major_locator(MaxNLocator(6, integer=True))
            axis.set_major_formatter(FuncFormatter(lambda x, _: self._name(round(x))))

    def _name(self, step: int) -> str:
        return literal(self._labels[step]) if 0 <= step < len(self._labels) else ""

    def apply(self, ax: Axes) -> None:
        self.format(ax.xaxis)
        ax.set_xlim(self.edges[0], self.edges[-1])
        ax.set_xlabel(self.title)


def mark_joins(ax: Axes, view: View, time: TimeAxis) -> None:
    for at in time.edges[view.joins]:
        ax.axvline(at, color="black", lw=1.2, ls=":", zorder=5, label="join of runs")


def mark_states(ax: Axes, view: View, time: TimeAxis) -> bool:
    """Draw a strip of the epochs' states above the axes. Return whether the result has any."""
    edges = np.union1d(view.edges, view.joins)
    if (states := view.states_at(edges[:-1])) is None:
        return False
    lefts = time.edges[edges[:-1]]
    widths = np.diff(time.edges[edges])
    place = ax.get_xaxis_transform()
    colours = colormaps["Set3"](states % 12)
    ax.bar(lefts, 0.045, widths, 1.005, align="edge", color=colours, transform=place, clip_on=False)
    for left, width, state in zip(lefts, widths, states, strict=True):
        if width > widths.sum() / 60:
            ax.text(
                left + width / 2, 1.027, state, transform=place, ha="center", va="center", size=7
            )
    return True


def kind_of_change(view: View) -> str:
    """Return "change", or what `select` has left, as "fall in nbr"."""
    what = {"up": "rise", "down": "fall"}.get(
        view.result.attrs.get("selected_direction", ""), "change"
    )
    band = view.chosen_band(None)
    return what if band is None else f"{what} in {literal(band)}"
