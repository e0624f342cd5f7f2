"""`by=`: one analysis a group.

A group inside one block is analysed by that block's task. Small groups that cross blocks are
gathered, several to a task. A group too large for a task is a panel of its own.
"""

import contextlib
from collections import defaultdict
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from dask.task_spec import Task, TaskRef

from ..engine.blocks import OneBlock
from ..engine.grid import group_sizes, within_part
from ..engine.plan import Plan
from ..engine.pool import Pool, Session
from ..engine.source import Block, BlockIndex, Source, Work, regions, task_name
from ..engine.stash import Parcel, Storage
from ..kernels.memory import Arena
from ..kernels.raw import Raw
from ..stats.findings import Findings
from ..stats.settings import Settings
from ..summary.survey import Survey, digest
from .one_thread import one_blas_thread
from .stored import pack_findings, unpack_findings
from .whole import Inspect, analyse

_JOURNAL_NAME = "group models"


class Membership(NamedTuple):
    """Of the series that are not masked."""

    places: dict[int, list[BlockIndex]]
    sizes: dict[int, int]


class Grouped(NamedTuple):
    findings: dict[int, Findings]
    places: dict[int, list[BlockIndex]]


def members(block: Block) -> dict[int, np.ndarray]:
    """Each group's columns that are not masked."""
    assert block.labels is not None
    usable = (block.labels >= 0) & (True if block.raw.mask is None else block.raw.mask)
    columns = np.flatnonzero(usable)
    columns = columns[np.argsort(block.labels[columns], kind="stable")]
    groups, starts = np.unique(block.labels[columns], return_index=True)
    return dict(zip(groups.tolist(), np.split(columns, starts[1:]), strict=False))


def _sizes(block: Block) -> dict[int, int]:
    return {group: len(columns) for group, columns in members(block).items()}


def _membership(source: Source, session: Session) -> Membership:
    chunks = source.values.chunks[1:]
    if source.grid is not None and source.mask is None:
        counted = [group_sizes(within_part(source.grid, part)) for _, part in regions(chunks)]
    else:
        nothing = da.zeros((1, *source.values.shape[1:]), np.uint8, chunks=(1, *chunks))
        session.runner.progress.stage = "finding the groups"
        work = replace(source, values=nothing, scale=None).work("groups", _sizes)
        counted = session.runner.compute(work)
    found = Membership(defaultdict(list), defaultdict(int))
    for (place, _), sizes in zip(regions(chunks), counted, strict=True):
        for group, size in sizes.items():
            found.places[group].append(place)
            found.sizes[group] += size
    return found


def _digest(block: Block) -> int:
    labels = 0 if block.labels is None else digest(Raw(block.labels), block.indices)
    return digest(block.raw, block.indices) + 3 * labels


def analyse_groups(
    source: Source,
    session: Session,
    settings: Settings,
    plan: Plan,
    inspect: Inspect,
) -> Grouped:
    """Analyse each group on its own: the small ones many to a task, and the large ones in turn."""
    places, sizes = _membership(source, session)
    if session.journal.keeps:
        session.runner.progress.stage = "checking the input"
        digests = session.runner.compute(replace(source, grid=None).work("digest", _digest))
        session.journal.bind(sum(digests) % 2**64)
    most = plan.largest_block // (len(source.values) * max(source.values.dtype.itemsize, 4))
    large = [g for g in sorted(sizes) if sizes[g] > most and len(places[g]) > 1]
    findings: dict[int, Findings] = {}
    seen: list[Survey] = []
    for part in session.journal.parts(_JOURNAL_NAME):
        findings |= unpack_findings(part, settings)

    def keep(answers: GroupAnswers) -> None:
        findings.update(answers[0])
        seen.extend(answers[1])
        if session.journal.keeps and answers[0]:
            session.journal.add_part(_JOURNAL_NAME, pack_findings(answers[0]))

    small = Membership(
        places, {g: sizes[g] for g in sorted(sizes.keys() - large - findings.keys())}
    )
    if small.sizes:
        session.runner.progress.stage = f"segmenting {len(small.sizes):,} groups"
        session.runner.stream(_small_groups(source, session, settings, small, most), keep)

    for group in (group for group in large if group not in findings):
        pool = Pool(
            replace(source, only=(group, places[group])), session, f"group {group}", sizes[group]
        )
        found = _lean(analyse(pool, settings, None if seen else seen.append))
        keep(({group: found}, []))
    if seen:
        inspect(seen[0])
    return Grouped(dict(sorted(findings.items())), places)


def _lean(findings: Findings) -> Findings:
    """Without what grows with n: the driver keeps this for every group."""
    return replace(findings, tree={}, path={})


GroupAnswers = tuple[dict[int, Findings], list[Survey]]


@one_blas_thread()
def _analyse_each(
    block: Block, columns: dict[int, np.ndarray], settings: Settings, inspected: int
) -> GroupAnswers:
    found: dict[int, Findings] = {}
    seen: list[Survey] = []
    arena = Arena()
    for group, own in columns.items():
        is_kept = group == inspected  # its sample outlives the analysis
        with contextlib.nullcontext() if is_kept else arena.lend():
            alone = OneBlock(_part(block, own))
            found[group] = _lean(analyse(alone, settings, seen.append if is_kept else None))
    return found, seen


def _part(block: Block, columns: np.ndarray) -> Block:
    return Block(block.raw._replace(mask=None).take(columns), block.indices[columns])


class _Sorted:
    """A block's own groups, analysed, and its pieces of those that cross into other blocks."""

    def __init__(
        self,
        block: Block,
        own: list[int],
        batches: dict[int, list[int]],
        settings: Settings,
        storage: Storage,
        inspected: int,
    ) -> None:
        assert block.labels is not None
        columns = members(block)
        self.answer = _analyse_each(block, {g: columns[g] for g in own}, settings, inspected)
        self.pieces = {}
        for batch, groups in batches.items():
            taken = np.concatenate([columns[group] for group in groups])
            piece = _part(block, taken)
            arrays = {"values": piece.raw.values, "index": piece.indices}
            arrays |= {"labels": block.labels[taken]}
            arrays |= {} if piece.raw.scale is None else {"scale": piece.raw.scale}
            self.pieces[batch] = Parcel(arrays, storage)

    def __sizeof__(self) -> int:
        return sum(piece.__sizeof__() for piece in self.pieces.values())

    def pick(self, batch: int | None) -> GroupAnswers | Parcel:
        return self.answer if batch is None else self.pieces[batch]


def _analyse_batch(*parcels: Parcel, settings: Settings, inspected: int) -> GroupAnswers:
    pieces = [parcel.open() for parcel in parcels]
    joined = {name: np.concatenate([p[name] for p in pieces], axis=-1) for name in pieces[0]}
    block = Block(
        Raw(joined["values"], None, joined.get("scale")), joined["index"], joined["labels"]
    )
    return _analyse_each(block, members(block), settings, inspected)


def _batches(groups: list[int], of: Membership, room: int) -> list[list[int]]:
    """Of `room` series. Neighbours go together, so that they need few blocks."""
    batches: list[list[int]] = []
    filled = room
    for group in sorted(groups, key=lambda group: of.places[group]):
        if filled + of.sizes[group] > room:
            batches.append([])
            filled = 0
        batches[-1].append(group)
        filled += of.sizes[group]
    return batches


def _small_groups(
    source: Source, session: Session, settings: Settings, small: Membership, most: int
) -> Work:
    crossing = [group for group in small.sizes if len(small.places[group]) > 1]
    batches = _batches(crossing, small, min(most, source.n_series // source.values.npartitions))
    own: dict[BlockIndex, list[int]] = defaultdict(list)
    shared: dict[BlockIndex, dict[int, list[int]]] = defaultdict(lambda: defaultdict(list))
    for group in sorted(small.sizes.keys() - crossing):
        own[small.places[group][0]].append(group)
    for batch, groups in enumerate(batches):
        for group in groups:
            for place in small.places[group]:
                shared[place][batch].append(group)

    common = {"settings": settings, "inspected": max(small.sizes, key=small.sizes.__getitem__)}
    sort: Any = partial(_Sorted, storage=session.storage, **common)  # type: ignore[arg-type]
    wanted = own.keys() | shared.keys()
    work = source.work(
        "segment", {at: partial(sort, own=own[at], batches=dict(shared[at])) for at in wanted}
    )
    picked, gathered = task_name("pick"), task_name("segment")
    layer: dict[Any, Task] = {}
    pieces: dict[int, list[Any]] = defaultdict(list)
    answers: list[Any] = []
    for key in work.keys:
        for which in (None, *shared[key[1:]]):
            new = (picked, -1 if which is None else which, *key[1:])
            layer[new] = Task(new, _Sorted.pick, TaskRef(key), which)
            (answers if which is None else pieces[which]).append(new)
    for batch, keys in pieces.items():
        answers.append(new := (gathered, batch))
        layer[new] = Task(new, partial(_analyse_batch, **common), *map(TaskRef, keys))  # type: ignore[arg-type]
    return work.then(picked, layer, answers)
