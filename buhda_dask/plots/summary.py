"""The one-page summary that `--plot` saves."""

import io
from importlib.util import find_spec
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..geo.georeference import find_plane
from ..io.places import Place
from ..results.choice import Choice
from ..results.patches import patches
from ..results.periods import periods_of
from ..results.view import View
from .areas import plot_areas
from .maps import outline, plot_largest_jump, plot_map
from .path import plot_path
from .series import plot_series
from .similarity import plot_similarity
from .timeline import plot_timeline
from .tree import plot_tree


def save_summary(view: View, data: Any, place: Place, choice: Choice) -> None:
    """Save a picture of a result from which the `choice` has been selected."""
    result = view.result
    shows_series = data is not None and result.attrs["series_used"] > 0
    heights = [0.6 if view.is_each else 1.1, 1, *[0.9] * shows_series]
    figure = Figure(figsize=(12, 4.5 * sum(heights)), layout="constrained")
    grid = figure.add_gridspec(len(heights), 1, height_ratios=heights)
    top, bottom, *last = (figure.add_subfigure(grid[row]) for row in range(len(heights)))
    name = result.attrs.get("input_name")
    heading = f"{result.attrs['series_used']:,} series × {len(view.labels):,} steps"
    figure.suptitle(
        f"{name + ': ' if name else ''}{heading}, method {result.attrs['method']}", parse_math=False
    )
    # A season or a drift would hide the changes in a heat map of the observations.
    is_plain = not (view.is_grouped or view.is_each or result.attrs.get("regressors"))
    if _is_a_map_of_years(view) and (view.is_each or choice.is_by_series):
        timeline, areas = top.subplots(1, 2, width_ratios=[3, 2])
        plot_areas(view, areas)
    else:
        timeline = top.subplots()
    plot_timeline(view, data if is_plain else None, timeline, 40)
    if result["status"].size == 1 or not (view.is_each or result.sizes["change"]):
        if "path_position" in result:
            plot_path(view, bottom.subplots())
        elif "tree_v" in result:
            plot_tree(view, bottom.subplots())
    else:
        left, right = bottom.subplots(1, 2)
        if view.is_each or view.is_grouped or choice.is_by_series:
            plot_largest_jump(view, left)
        else:
            strongest = np.argmax(result["strength" if "strength" in result else "l2"].values)
            plot_map(view, int(strongest), left)
        if "similarity" in result:
            plot_similarity(view, right)
        elif "path_position" in result:
            plot_path(view, right)
        else:
            plot_map(view, None, right)
            if choice.min_pixels > 1 and find_spec("geopandas"):  # a GeoTIFF is thinned without it
                outline(patches(view, choice.min_pixels, choice.within), right)
    if shows_series:
        plot_series(view, data, 3, None, last[0])
    picture = io.BytesIO()
    figure.savefig(picture, format=place.suffix[1:], dpi=110)
    place.write(picture.getvalue())


def _is_a_map_of_years(view: View) -> bool:
    status = view.result["status"]
    is_map = status.ndim == 2 and find_plane(status) is not None
    return is_map and periods_of(view.template, "year") is not None
