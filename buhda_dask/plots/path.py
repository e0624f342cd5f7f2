"""How much each count of changes explains."""

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from ..results.tables import path_of
from ..results.view import View
from .common import axes_or_new


def plot_path(view: View, ax: Axes | None) -> Axes:
    """Draw the share of the variation that the best answer explains, against its count."""
    path = path_of(view)
    chosen = view.result.sizes["change"]
    ax = axes_or_new(ax, (7, 4))
    ax.plot(path.index, path["explained"], "o-", color="#0072B2", markersize=3)
    ax.axvline(chosen, color="#D55E00", lw=1, label=f"this result: {chosen}")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.set(xlabel="changes", ylabel="variation explained", ylim=(0, None))
    ax.set_title("The best answer for each count", loc="left")
    ax.legend(frameon=False, fontsize="small", loc="lower right")
    return ax
