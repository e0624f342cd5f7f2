"""The memory plan, made from the shape, the chunks and the workers before any heavy work."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from dask.utils import format_bytes, parse_bytes

from .._errors import InputError, counted
from ..kernels.lanes import LANES
from .config import setting
from .source import Array, Chunks
from .stash import Storage

MAX_STEPS = 20_000_000
MAX_BLOCKS = 500_000

_BLOCK_BYTES = 2**26
_SMALLEST_BLOCK = 2**21  # less is not worth cutting off as a task of its own
_PROCESS_BYTES = 300 * 10**6  # Python with the libraries and kernels loaded
_MOST_PIECES = 2000  # tasks that transposing in memory may take
_LEAST_JOINED = 4  # chunks
_COPIES = 4  # of a block, in a task: compressed, decoded, merged, and its prefix sums
_TILE_BYTES_A_STEP = 512  # a thread's buffers, for the narrowest tile
_MORE_BYTES_A_STEP = 320  # for each further buffer
_SERIES_BYTES = 8  # its weight
_DRIVER_BYTES_A_STEP = 1300


class Resources(NamedTuple):
    workers: int  # 0 for local threads
    threads: int  # in all
    threads_each: int
    memory: int  # of the smallest worker
    scratch: str  # a worker's folder
    free_scratch: int  # over all disks
    driver_memory: int
    find_shared_folder: Callable[[], str | None]  # one that all workers and the driver see


class Needs(NamedTuple):
    sum_bytes: int  # kept for each value
    sampled: int = 0  # series that the first read sends to the driver
    more_buffers: int = 0  # that a thread needs, beyond the fewest
    may_refit: bool = False
    keeps: bool = True  # False where each task finishes its own series
    blocks_a_thread: int = 2  # at least, where that does not make them tiny
    align: tuple[int, ...] | None = None  # cut series dimensions at multiples of these


@dataclass(frozen=True)
class Plan:
    reads: Chunks  # the input's chunks, merged
    chunks: Chunks  # of the series dimensions, in blocks
    transpose: str | None  # "tasks" or "scratch", where chunks hold too few steps
    shared_folder: str | None  # for "scratch"; None for each worker's own
    storage: Storage
    largest_block: int  # bytes that one task can work on
    room: int  # bytes that can be kept between passes, in memory and scratch together
    lines: tuple[str, ...]

    def __str__(self) -> str:
        return "\n".join(self.lines)


def _merged(chunks: Chunks, budget: float, axes: range) -> Chunks:
    """Join neighbouring chunks along `axes`, in that order, up to `budget` values."""
    merged = list(chunks)
    for axis in axes:
        room = budget / math.prod(max(sizes) for i, sizes in enumerate(merged) if i != axis)
        pieces = math.ceil(sum(merged[axis]) / max(room, 1))
        even = min(room, sum(merged[axis]) / pieces + max(merged[axis]) - 1)
        joined = [0]
        for size in merged[axis]:
            if joined[-1] and size and joined[-1] + size > even:
                joined.append(0)
            joined[-1] += size
        merged[axis] = tuple(joined)
    return tuple(merged)


def _split(chunks: Chunks, budget: float, align: tuple[int, ...]) -> Chunks:
    """Cut chunks down to `budget` values, outer dimensions first, and tiles only if need be."""
    split = list(chunks)
    for grains in (align, (1,) * len(align)):
        for axis, grain in enumerate(grains):
            room = budget / math.prod(max(sizes) for i, sizes in enumerate(split) if i != axis)
            sizes: list[int] = []
            for size in split[axis]:
                pieces = math.ceil(size / max(room // grain * grain, grain))
                step = size if size <= room else math.ceil(size / pieces / grain) * grain
                sizes += [step] * (size // step) + [size % step] * (size % step > 0)
            split[axis] = tuple(sizes)
    return tuple(split)


def _largest(chunks: Chunks) -> int:
    return math.prod(map(max, chunks))


def _shape(sizes: Sequence[float]) -> str:
    return " × ".join(f"{size:,}" for size in sizes)


def make_plan(values: Array, needs: Needs, have: Resources, scratch: str | None) -> Plan:
    """Choose how the (time, ...) `values` are read and cut into blocks that fit the workers'
    memory."""
    n_steps, *shape = values.shape
    n_series = math.prod(shape)
    item = max(values.dtype.itemsize, needs.sum_bytes)
    usable = max(int(0.8 * have.memory) - _PROCESS_BYTES, have.memory // 10)
    _check_length(n_steps, needs, usable // max(min(have.threads_each, n_series), 1), have)

    fits = usable // have.threads_each // _COPIES
    asked = setting("block-size")
    # Fewer series than the lanes of a vector take as long as that many.
    spread = max(
        n_steps * max(n_series / (needs.blocks_a_thread * have.threads), LANES) * item,
        _SMALLEST_BLOCK,
    )
    target = parse_bytes(asked) if asked else min(_BLOCK_BYTES, fits * 2 // 3, spread)
    budget = max(target // item, n_steps)
    reads, chunks, transposed = _cut(values, budget, fits // item, needs, have)
    n_blocks = math.prod(map(len, chunks))
    block = n_steps * _largest(chunks) * item
    if n_blocks > MAX_BLOCKS:
        raise InputError(
            f"{n_series:,} series make {n_blocks:,} blocks of {format_bytes(block)}, over the "
            f"limit of {MAX_BLOCKS:,}: raise buhda.block-size in Dask's configuration, "
            "or split the panel"
        )

    # Above 70% of its memory a worker spills down to 60%, in the worst order for repeated sweeps.
    busy = have.threads_each * _COPIES * max(block, _largest(reads) * item)
    allowance = max(min(int(0.6 * have.memory) - _PROCESS_BYTES - busy, have.memory // 2), 0)
    room = allowance * max(have.workers, 1)
    transpose = shared = None
    if (
        transposed
        and 4 * values.nbytes <= room
        and len(reads[0]) * n_blocks <= _MOST_PIECES
        and not asked
    ):
        transpose = "tasks"
    elif transposed:
        transpose = "scratch"
        shared = have.find_shared_folder()
    sampled = min(4 * have.threads * needs.sampled, n_series) * n_steps * values.dtype.itemsize
    kept = needs.keeps * (n_series * ((n_steps + 1) * needs.sum_bytes + _SERIES_BYTES) + sampled)
    spilled = max(kept - room, 0)
    staged = int(values.nbytes) * (transpose == "scratch")
    if spilled + staged > have.free_scratch:
        raise InputError(
            f"the run needs {format_bytes(spilled + staged)} of scratch space beyond "
            f"{format_bytes(room)} of memory, but {have.scratch} has "
            f"{format_bytes(have.free_scratch)} free: set scratch to a larger disk, or add workers"
        )

    space = _Space(kept, spilled, staged, shared)
    lines = _described(values, needs, have, chunks, block, transpose, space)
    storage = Storage(allowance, scratch)
    largest = max(min(fits, 8 * target), block)
    room = room + have.free_scratch - staged
    return Plan(reads, chunks, transpose, shared, storage, largest, room, tuple(lines))


class _Space(NamedTuple):
    kept: int
    spilled: int
    staged: int
    shared: str | None


def _described(
    values: Array,
    needs: Needs,
    have: Resources,
    chunks: Chunks,
    block: int,
    transpose: str | None,
    space: _Space,
) -> list[str]:
    (n_steps, *shape) = values.shape
    (kept, spilled, staged, shared) = space
    n_series, n_blocks = math.prod(shape), math.prod(map(len, chunks))
    runs_on = counted(have.workers, "worker") if have.workers else "this process"
    lines = [
        f"panel: {n_steps:,} steps × {n_series:,} series, {format_bytes(int(values.nbytes))}",
        f"runs on: {runs_on}, {counted(have.threads, 'thread')}, "
        f"{format_bytes(have.memory)} of memory" + " each" * bool(have.workers),
        f"blocks: {n_blocks:,} of up to {_shape([n_steps, *map(max, chunks)])} "
        f"({format_bytes(block)})",
    ]
    if transpose:
        lines.append(f"transposed ({transpose}): a chunk holds too few steps of too many series")
    if staged:
        lines.append(f"in scratch meanwhile: {format_bytes(staged)}, in {shared or have.scratch}")
    if needs.keeps:
        lines += [
            f"in memory: {format_bytes(kept - spilled)} of prefix sums",
            f"in scratch: {format_bytes(spilled)}" + f", in {have.scratch}" * bool(spilled),
        ]
    refits = ", and more if the fit must be repeated" * (needs.keeps and needs.may_refit)
    lines.append(f"reads of the input: 1{refits}; then 1 for the maps")
    return lines


def _cut(
    values: Array, budget: int, fits: int, needs: Needs, have: Resources
) -> tuple[Chunks, Chunks, bool]:
    """The chunks to read, the blocks' series chunks, and whether one is the other transposed."""
    n_steps = len(values)
    align = needs.align or (1,) * (values.ndim - 1)
    if isinstance(values, np.ndarray):
        whole = tuple((size,) for size in values.shape)
        return whole, _split(whole[1:], budget // n_steps, align), False
    chunk = _largest(values.chunks) * values.dtype.itemsize
    if have.workers and 2 * chunk > 0.95 * have.memory - min(_PROCESS_BYTES, have.memory // 2):
        raise InputError(
            f"one chunk of the input ({_shape(values.chunksize)}) is {format_bytes(chunk)}, too "
            f"large to read on workers of {format_bytes(have.memory)}: give them at least "
            f"{format_bytes(int(2.2 * chunk) + _PROCESS_BYTES)}, or open it in smaller chunks"
        )
    # Joining chunks costs a copy, which only saving many tasks repays.
    # It leaves a block for each thread, since a store may be slow to give even a small chunk.
    columns = ((n_steps,), *values.chunks[1:])
    share = values.size / have.threads
    if _largest(columns) <= budget // _LEAST_JOINED or len(values.chunks[0]) > 1:
        columns = _merged(columns, min(budget, share), range(values.ndim - 1, 0, -1))
    if _largest(columns) <= max(budget, min(2 * budget, fits)):
        return columns, columns[1:], False
    slabs = (values.chunks[0], *columns[1:])
    if _largest(slabs) <= budget // _LEAST_JOINED:
        slabs = _merged(slabs, budget, range(1))
    return slabs, _split(columns[1:], budget // n_steps, align), len(slabs[0]) > 1


def _check_length(n_steps: int, needs: Needs, per_thread: int, have: Resources) -> None:
    coarser = "average over longer steps, or segment the period in parts"
    if n_steps > MAX_STEPS:
        raise InputError(f"{n_steps:,} steps are over the limit of {MAX_STEPS:,}: {coarser}")
    buffers = _TILE_BYTES_A_STEP + _MORE_BYTES_A_STEP * needs.more_buffers
    for who, needed, available in (
        ("each thread of a worker", n_steps * buffers, per_thread),
        ("the driver", n_steps * _DRIVER_BYTES_A_STEP, have.driver_memory),
    ):
        if needed > available:
            raise InputError(
                f"{n_steps:,} steps need {format_bytes(needed)} in {who}, which has "
                f"{format_bytes(available)}: add memory, {coarser}"
            )
