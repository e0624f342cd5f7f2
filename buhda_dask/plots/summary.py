"""The one-page summary that `--plot` saves."""

import io
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..io.places import Place
from ..results.view import View
from .maps import plot_map
from .timeline import plot_timeline
from .tree import plot_tree


def save_summary(view: View, data: Any, place: Place) -> None:
    result = view.result
    figure = Figure(figsize=(12, 9.5), layout="constrained")
    top, bottom = map(figure.add_subfigure, figure.add_gridspec(2, 1, height_ratios=[1.1, 1]))  # type: ignore[call-overload]
    name = result.attrs.get("input_name")
    heading = f"{result.attrs['series_used']:,} series × {len(view.labels):,} steps"
    figure.suptitle(
        f"{name + ': ' if name else ''}{heading}, method {result.attrs['method']}", parse_math=False
    )
    plot_timeline(view, None if view.is_grouped else data, top.subplots(), 40)
    if result["status"].size == 1 or not result.sizes["change"]:
        if "tree_v" in result:
            plot_tree(view, bottom.subplots())
    else:
        left, right = bottom.subplots(1, 2)
        strongest = np.argmax(result["strength" if "strength" in result else "l2"].values)
        plot_map(view, int(strongest), left)
        plot_map(view, None, right)
    picture = io.BytesIO()
    figure.savefig(picture, format=place.suffix[1:], dpi=110)
    place.write(picture.getvalue())
