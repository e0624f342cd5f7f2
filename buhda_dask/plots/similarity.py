"""Time against time: how alike the panel is, with the epochs outlined."""

from itertools import pairwise

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

from .._errors import InputError
from ..results.view import View
from .common import TimeAxis, axes_or_new, mark_states


def plot_similarity(view: View, ax: Axes | None) -> Axes:
    """Draw the similarity of any two times, with a square around each epoch."""
    if "similarity" not in view.result:
        raise InputError("only a result of segment holds its similarity, and only without by")
    time = TimeAxis(view)
    values = view.result["similarity"].values
    edges = time.edges[np.append(view.result["similarity_start"].values, len(view.labels))]
    limit = float(np.quantile(abs(values[~np.eye(len(values), dtype=bool)]), 0.99)) or 1.0
    ax = axes_or_new(ax, (7, 6))
    mesh = ax.pcolormesh(
        edges, edges, values, cmap="RdBu_r", vmin=-limit, vmax=limit, rasterized=True
    )
    ax.figure.colorbar(mesh, ax=ax, label="similarity", extend="both", shrink=0.85)
    for start, stop in pairwise(time.edges[np.union1d(view.edges, view.joins)]):
        ax.add_patch(Rectangle((start, start), stop - start, stop - start, fill=False, lw=1.2))
    time.apply(ax)
    time.format(ax.yaxis)
    ax.set(ylim=ax.get_xlim()[::-1], ylabel=time.title, aspect=1)
    mark_states(ax, view, time)
    ax.set_title("Similarity, with the epochs outlined", loc="left", pad=24)
    return ax
