"""The area that changed in each year."""

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ..results.areas import areas_of
from ..results.view import View
from .common import kind_of_change


def plot_areas(view: View, ax: Axes) -> None:
    """Draw a bar for each year, of the hectares or else the pixels that changed."""
    table = areas_of(view)
    unit = "hectares" if table["hectares"].notna().all() else "pixels"
    bars = ax.bar(table["year"], table[unit], color="#2166AC")
    if len(table) <= 15:
        ax.bar_label(bars, [f"{a:,.{int(0 < a < 100)}f}" for a in table[unit]], fontsize="small")
    ax.xaxis.set_major_locator(MaxNLocator(8, integer=True))
    ax.margins(y=0.12)
    ax.set_ylabel(unit)
    ax.set_title(f"Area with a {kind_of_change(view)}, by year", loc="left")
