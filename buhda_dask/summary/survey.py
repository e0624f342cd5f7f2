"""What a read counts of the series, and a sample of them, chosen by index and never by chunk."""

from typing import NamedTuple

import numpy as np

from .._jit import kernel
from .._tuning import SAMPLE_SERIES, SAMPLE_VALUES
from ..engine.source import Block
from ..kernels.lanes import LANES
from ..kernels.raw import Raw
from ..model.usable import Status


def sample_size(n_steps: int) -> int:
    return int(np.clip(SAMPLE_VALUES // n_steps, LANES, SAMPLE_SERIES))


def _scramble(index: np.ndarray, seed: int) -> np.ndarray:
    """A pseudo-random permutation of 64-bit integers (SplitMix64's)."""
    x = index.astype(np.uint64) + np.uint64((seed + 1) * 0x9E3779B97F4A7C15 % 2**64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        x = (x ^ (x >> np.uint64(shift))) * np.uint64(factor)
    return x ^ (x >> np.uint64(31))


def indices_of(priority: np.ndarray, seed: int) -> np.ndarray:
    """The inverse of `_scramble`."""
    x = priority.astype(np.uint64)
    for shift, factor in ((31, 0x94D049BB133111EB), (27, 0xBF58476D1CE4E5B9), (30, 1)):
        x = x ^ (x >> np.uint64(shift)) ^ (x >> np.uint64(2 * shift))
        x = x * np.uint64(pow(factor, -1, 2**64))
    return (x - np.uint64((seed + 1) * 0x9E3779B97F4A7C15 % 2**64)).astype(np.int64)


class Survey(NamedTuple):
    """What a read learns of some series. Its size does not grow with their number."""

    used: int
    observed: np.ndarray  # used series with a value, at each step
    infinities: int
    digest: int  # of the content; 0 unless asked for
    priority: np.ndarray  # of the sampled series, ascending
    sample: Raw
    size: int  # that the sample may have
    disguised: tuple[int, int] = (0, 0)  # fill values, and filled values


def survey_of(
    block: Block, status: np.ndarray, observed: np.ndarray, seed: int, size: int
) -> Survey:
    """Draw the used series of lowest priority: `size` of them, or fewer if they are long."""
    raw = block.raw
    used = np.flatnonzero(status == Status.USED)
    size = min(size, sample_size(len(observed)))
    priority = _scramble(block.indices[used], seed)
    lowest = _lowest(priority, size)
    infinities = 0
    if raw.values.dtype.kind == "f" and observed.sum() < raw.values.size:
        is_infinite = np.isinf(raw.values)
        infinities = int(
            np.count_nonzero(is_infinite if raw.mask is None else is_infinite & raw.mask)
        )
    sample = raw._replace(mask=None).take(used[lowest])
    return Survey(
        len(used), observed, infinities, 0, priority[lowest], sample, size, block.disguised
    )


def _lowest(priority: np.ndarray, size: int) -> np.ndarray:
    if len(priority) <= size:
        return np.argsort(priority)
    lowest = np.argpartition(priority, size)[:size]
    return lowest[np.argsort(priority[lowest])]


def merge_surveys(parts: list[Survey]) -> Survey:
    """Add the blocks' counts, and keep the sampled series that have the lowest priorities."""
    if len(parts) == 1:
        return parts[0]
    priority = np.concatenate([part.priority for part in parts])
    lowest = _lowest(priority, parts[0].size)
    cutoff = priority[lowest].max(initial=0)
    sizes = [np.searchsorted(part.priority, cutoff, side="right") for part in parts]
    kept = [(part.sample, slice(size)) for part, size in zip(parts, sizes, strict=True)]
    values = np.hstack([raw.values[:, some] for raw, some in kept])
    scales = [raw.scale[some] for raw, some in kept if raw.scale is not None]
    pooled = Raw(values, None, np.hstack(scales) if scales else None)
    return Survey(
        sum(part.used for part in parts),
        np.sum([part.observed for part in parts], axis=0),
        sum(part.infinities for part in parts),
        sum(part.digest for part in parts) % 2**64,
        priority[lowest],
        pooled.take(np.argsort(priority[priority <= cutoff])),
        parts[0].size,
        (sum(part.disguised[0] for part in parts), sum(part.disguised[1] for part in parts)),
    )


def digest(raw: Raw, index: np.ndarray) -> int:
    """A checksum of a block's content. Those of any chunking add up to the same, modulo 2⁶⁴."""
    state = _scramble(index, 0)
    for part in raw:
        if part is not None:
            bits = np.ascontiguousarray(np.atleast_2d(part))
            _absorb(bits.view(f"u{min(bits.itemsize, 8)}"), state)
    return int(state.sum(dtype=np.uint64))


@kernel
def _absorb(bits: np.ndarray, state: np.ndarray) -> None:
    for t in range(len(bits)):
        for j in range(len(state)):
            mixed = (state[j] ^ np.uint64(bits[t, j])) * np.uint64(0x9E3779B97F4A7C15)
            state[j] = mixed ^ (mixed >> np.uint64(29))
