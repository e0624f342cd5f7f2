"""Receipts, by which a watch tells a value that it has seen from one that came too late.

A series keeps only the date of its last value. So the watch keeps a checksum of each image that it
was given, and for each date the count and the checksum of all the values that it took. Checksums
are sums, so those of tiles add up to that of their mosaic.
"""

from functools import partial
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
import xarray as xr

from .._jit import helper, kernel
from ..engine.source import Array, regions, without_mask
from ..model.fill_codes import is_fill_code
from .dataset import PREFIX, labels_of

UNKNOWN = -1  # the count at a date that a state of format 1 took in

_COUNTS, _CHECKSUMS, _RECEIPTS = (PREFIX + name for name in ("counts", "checksums", "receipts"))
_OF_AN_AXIS = 0x9E3779B97F4A7C15


class Tally(NamedTuple):
    """Of each image. A value is *behind* if its series has one of that date or a later one."""

    given: np.ndarray  # the count of its values
    checksum: np.ndarray
    behind: np.ndarray  # their count
    behind_checksum: np.ndarray
    overtaken: np.ndarray  # the count of those whose series has a later value
    fill_codes: np.ndarray  # the count of those that are not behind, and that count nowhere else

    @property
    def has_news(self) -> np.ndarray:
        return np.asarray((self.given > self.behind) | (self.fill_codes > 0))

    def take(self, which: np.ndarray) -> "Tally":
        return Tally(*(column[which] for column in self))


class Receipts(NamedTuple):
    counts: np.ndarray  # (step): of the values that were taken
    checksums: np.ndarray  # (step): of those values
    images: np.ndarray  # the checksums of all the images, sorted

    @classmethod
    def of(cls, watch: xr.Dataset) -> "Receipts":
        return cls(*(watch.variables[name].values for name in (_COUNTS, _CHECKSUMS, _RECEIPTS)))

    @classmethod
    def blank(cls, n_steps: int, count: int = 0) -> "Receipts":
        return cls(np.full(n_steps, count), np.zeros(n_steps, np.int64), np.empty(0, np.int64))

    def variables(self, dim: str) -> dict[str, xr.Variable]:
        return {
            _COUNTS: xr.Variable(dim, self.counts),
            _CHECKSUMS: xr.Variable(dim, self.checksums),
            _RECEIPTS: xr.Variable(PREFIX + "receipt", self.images),
        }

    def moved(self, new_steps: np.ndarray, n_steps: int) -> "Receipts":
        """Return them for `n_steps` dates, among which theirs are at `new_steps`."""
        moved = Receipts.blank(n_steps)._replace(images=self.images)
        moved.counts[new_steps] = self.counts
        moved.checksums[new_steps] = self.checksums
        return moved

    def after(self, tally: Tally, steps: np.ndarray) -> "Receipts":
        """Return them with those of more images, at `steps` or at -1 if none of it was taken."""
        counts, checksums = self.counts.copy(), self.checksums.copy()
        counted = (steps >= 0) & (counts[steps] != UNKNOWN)
        np.add.at(counts, steps[counted], (tally.given - tally.behind)[counted])
        np.add.at(checksums, steps[counted], (tally.checksum - tally.behind_checksum)[counted])
        return Receipts(counts, checksums, np.union1d(self.images, tally.checksum))


def dates_with_values(watch: xr.Dataset) -> np.ndarray:
    """Return the watch's labels up to the last at which any series has a value."""
    last = np.flatnonzero(Receipts.of(watch).counts).max(initial=watch.attrs["history_end"])
    return labels_of(watch)[: last + 1]


def tallied(values: Array, last: Array | None, spans: np.ndarray, salts: np.ndarray) -> Any:
    """Return the `Tally` of (image, band, series…) values, lazily if they or `last` are lazy.

    `last` is each series' last step, or None if no value can be behind. `spans` is (2, image): the
    steps from the first up to the second count as the image's date. `salts` tell the dates apart.
    """
    shape = values.shape[2:]
    if not isinstance(values, da.Array) and not isinstance(last, da.Array):
        whole = tuple(slice(0, size) for size in shape)
        return Tally(*_of_block(values, last, whole, spans, salts))
    lazy = da.asarray(values).rechunk({1: -1})
    blocks = lazy.to_delayed()
    lasts = None if last is None else da.asarray(last).rechunk(lazy.chunks[2:]).to_delayed()
    parts, starts = [], []
    for at, (images, _, *part) in regions(lazy.chunks):
        count = partial(_of_block, part=tuple(part), spans=spans[:, images], salts=salts[images])
        parts.append(dask.delayed(count)(blocks[at], None if lasts is None else lasts[at[2:]]))
        starts.append(images.start)
    return dask.delayed(partial(_summed, starts=starts, n_images=len(values)))(parts)


def _summed(parts: list[np.ndarray], starts: list[int], n_images: int) -> Tally:
    sums = np.zeros((len(Tally._fields), n_images), np.int64)
    for part, start in zip(parts, starts, strict=True):
        sums[:, start : start + part.shape[1]] += part
    return Tally(*sums)


def _of_block(
    values: np.ndarray,
    last: np.ndarray | None,
    part: tuple[slice, ...],
    spans: np.ndarray,
    salts: np.ndarray,
) -> np.ndarray:
    """A series' key comes from its index along each axis, which a new series does not change."""
    keys = np.zeros((), np.uint64)
    for side in part:
        index = np.arange(side.start, side.stop, dtype=np.uint64)
        keys = keys[..., None] * np.uint64(_OF_AN_AXIS) + index
    with np.errstate(over="ignore"):
        single = np.ascontiguousarray(without_mask(values), np.float32)
    single = single.reshape(*values.shape[:2], keys.size)
    steps = np.full(keys.size, -1, np.int32) if last is None else np.ravel(last).astype(np.int32)
    sums = np.zeros((len(Tally._fields), len(values)), np.int64)
    spans, salts = np.array(spans, np.int64, order="C"), np.array(salts, np.uint64)
    _tally(single, single.view(np.uint32), keys.ravel(), steps, spans, salts, Tally(*sums))
    return sums


@helper
def _mixed(bits: np.uint64) -> np.uint64:
    """SplitMix64's finaliser."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@kernel
def _tally(
    values: np.ndarray,
    bits: np.ndarray,
    keys: np.ndarray,
    last: np.ndarray,
    spans: np.ndarray,
    salts: np.ndarray,
    out: Tally,
) -> None:
    for t in range(len(values)):
        for j in range(len(keys)):
            is_value = True
            is_code = False
            checksum = _mixed(keys[j] + salts[t])
            for b in range(values.shape[1]):
                is_value &= np.isfinite(values[t, b, j])
                is_code |= is_fill_code(values[t, b, j])
                checksum = _mixed(checksum + np.uint64(bits[t, b, j]))
            is_behind = last[j] >= spans[0, t]
            if is_value and is_code:
                out.fill_codes[t] += not is_behind
            elif is_value:
                out.given[t] += 1
                out.checksum[t] += np.int64(checksum)
                out.behind[t] += is_behind
                out.behind_checksum[t] += np.int64(checksum) * is_behind
                out.overtaken[t] += last[j] >= spans[1, t]
