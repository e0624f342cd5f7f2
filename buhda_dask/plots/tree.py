"""The bottom-up tree, as a dendrogram over time."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from ..results.tables import tree_of
from ..results.view import View
from .common import KIND_COLOURS, TimeAxis, axes_or_new, kind_legend

_MOST_NODES = 4000


def plot_tree(view: View, ax: Axes | None) -> Axes:
    """A node stands at its split v, as high as it spans steps, joined to its two children."""
    tree = tree_of(view)
    time = TimeAxis(view)
    drawn = tree.iloc[np.argsort((tree["u"] - tree["w"]).to_numpy(), kind="stable")[:_MOST_NODES]]
    nodes = {(u, w): v for u, v, w in drawn[["u", "v", "w"]].to_numpy().tolist()}

    def foot(start: int, stop: int) -> tuple[float, int]:
        if (start, stop) in nodes:
            return time.edges[nodes[start, stop]], stop - start
        return (time.edges[start] + time.edges[stop]) / 2, 1

    brackets = []
    for (u, w), v in nodes.items():
        left, right = foot(u, v), foot(v, w)
        brackets.append([left, (left[0], w - u), (right[0], w - u), right])
    ax = axes_or_new(ax, (10, 4.5))
    ax.add_collection(LineCollection(brackets, colors="0.45", linewidths=0.7))

    # A change among empty dates belongs to the node that splits at the next date with data.
    splits = np.searchsorted(tree["v"].to_numpy(), view.result["position"].values)
    marked = tree.iloc[np.minimum(splits, len(tree) - 1)]
    kinds = view.result["kind"].values
    colours = [KIND_COLOURS[kind] for kind in kinds]
    at = time.edges[marked["v"]]
    heights = marked["w"] - marked["u"]
    ax.vlines(at, 1, heights, colours, lw=1.2, linestyles="dotted")
    ax.scatter(at, heights, 40, colours, zorder=3)
    ax.set_yscale("log")
    ax.set_ylim(1, 1.4 * len(view.labels))
    ax.set_ylabel("steps in the merged segment")
    time.apply(ax)
    kind_legend(ax, kinds)
    ax.set_title("The tree, and the changes", loc="left")
    return ax
