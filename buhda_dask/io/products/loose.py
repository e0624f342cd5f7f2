"""An index of layers that have common names, in files that no maker's names make known."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from ..._errors import InputError, note
from ..precedent import Precedent
from .facts import LARGEST_REFLECTANCE

OFFSET = 1000  # counts, of Sentinel-2. Landsat's is larger still
CHOICES = ("all", "none", "since-2022")
SINCE = np.datetime64("2022-01-25")
ADVICE = f"say which scenes hold it with --boa-offset (boa_offset=): {', '.join(CHOICES)}"

_INSPECTED_DATES = 8  # on each side of the day from which ESA added the offset


def have_offset(choice: str, dates: np.ndarray) -> np.ndarray:
    if choice == "since-2022" and dates.dtype.kind != "M":
        raise InputError("boa_offset since-2022 needs dates: give all or none")
    return dates >= SINCE if choice == "since-2022" else np.full(dates.shape, choice == "all")


def without_offset(
    layers: dict[str, xr.DataArray], dim: Hashable, choice: str | None, precedent: Precedent
) -> dict[str, xr.DataArray]:
    """Return layers from which an index is right: reflectances, or counts without an offset."""
    if choice is not None:
        note(f"an offset of {OFFSET} counts was taken off the scenes: {choice}")
        return {
            name: layer.copy(
                data=(
                    layer - layer[dim].copy(data=OFFSET * have_offset(choice, layer[dim].values))
                ).data
            )
            for name, layer in layers.items()
        }
    dates = next(iter(layers.values()))[dim].values
    is_late = dates >= SINCE if dates.dtype.kind == "M" else np.zeros(len(dates), bool)
    for side, steps in (("early", np.flatnonzero(~is_late)), ("late", np.flatnonzero(is_late))):
        if not len(steps) or side in precedent.has_offset:
            continue
        some = steps[np.unique(np.linspace(0, len(steps) - 1, _INSPECTED_DATES).astype(int))]
        values = [_middle(layer.isel({dim: some}), dim) for layer in layers.values()]
        if not (values := [v for v in values if v.size]):
            continue
        is_counts = max(v.max() for v in values) > LARGEST_REFLECTANCE
        if is_counts and min(np.percentile(v, 5) for v in values) > 0.9 * OFFSET:
            raise InputError(
                "these layers hold counts that may have an offset, which would make the index "
                f"wrong. Give Landsat as it was delivered. For Sentinel-2, {ADVICE}"
            )
        precedent.has_offset[side] = False
    return layers


def _middle(layer: xr.DataArray, dim: Hashable) -> np.ndarray:
    """Return the positive values of a window at the middle of each image."""
    sides = {
        d: slice(max(n // 2 - 128, 0), n // 2 + 128) for d, n in layer.sizes.items() if d != dim
    }
    values = layer.isel(sides).values
    return np.asarray(values[values > 0])
