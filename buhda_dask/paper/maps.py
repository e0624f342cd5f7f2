"""A block's share of the result: each series' means, jumps and part in the changes."""

import numpy as np

from .._jit import kernel
from ..kernels import tiles
from ..kernels.lanes import LANES, double, get, store, where
from ..kernels.raw import Maps, Raw
from ..model.usable import Status
from ..stats.findings import Segments, blank_maps
from ..stats.settings import Settings
from ..stats.triples import neighbours
from .cleaning import Recipe, clean
from .contrasts import squares
from .sums import Builder


def maps(raw: Raw, segments: Segments, settings: Settings) -> Maps:
    """Means are of the values as they came, less the fitted design."""
    recipe = Recipe.of(settings)._replace(changes=segments.fitted)
    out = blank_maps(settings, len(segments.levels), raw.values.shape[1])
    builder = Builder(raw.values.shape)
    means = out["segment_mean"]
    centre = np.zeros(len(out["scale"]))
    for tile in tiles.tiles_of(raw.values):
        builder.add(tile, cleaned := clean(tile, raw, recipe))
        width = len(tile.centre)
        if cleaned.coefficients is not None:
            out["coefficient"][:, tile.columns] = tiles.by_series(cleaned.coefficients, width)
        means[:, tile.columns] = _segment_means(tile.values, width, segments.edges)
        centre[tile.columns] = tile.centre
    prepared = builder.finish()
    np.subtract(means[1:], means[:-1], out=out["jump"])
    means += centre
    out["status"] = prepared.status
    unfitted = np.flatnonzero(np.isin(prepared.status, [Status.MASKED, Status.TOO_FEW_VALUES]))
    for name in out.keys() - {"changed", "status"}:
        out[name][..., unfitted] = np.nan
    out["scale"] = np.where(prepared.status == Status.USED, prepared.scale, np.nan)
    out["changed"] = squares(prepared.sums, neighbours(segments.edges)) > segments.levels[:, None]
    return out


@kernel
def _segment_means(values: np.ndarray, width: int, edges: np.ndarray) -> np.ndarray:
    means = np.empty((len(edges) - 1, width))
    for s in range(len(values)):
        for segment in range(len(means)):
            whole = seen = double(0)
            for t in range(edges[segment], edges[segment + 1]):
                x = get(values, (s, t))
                whole, seen = where(x == x, whole + x, whole), where(x == x, seen + 1, seen)
            store(means, (segment, s * LANES), width - s * LANES, whole / seen)
    return means
