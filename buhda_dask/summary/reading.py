"""One read of a panel's blocks: for its summary, or for a survey of it."""

from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from ..engine.blocks import Blocks, OneBlock
from ..engine.pool import Pool, combined
from ..engine.progress import logger
from ..engine.source import Block, regions
from ..model.usable import Status, usable_tiles
from ..stats.settings import Settings
from .block import summaries_of
from .recipe import Recipe
from .stored import pack_summaries, unpack_summaries
from .summary import Summaries, all_added
from .survey import Survey, digest, merge_surveys, survey_of

_PARTS = 16  # partial sums that a checkpoint keeps. A kill loses those that are under way

_Checked = tuple[Summaries, int]  # and the digest of the series that a checkpoint holds already


def _survey(block: Block, min_count: int, seed: int, size: int, binds: bool) -> Survey:
    status = np.full(block.raw.values.shape[1], Status.MASKED, np.uint8)
    observed = np.zeros(len(block.raw.values), np.int64)
    for _, series in usable_tiles(block.raw, status, min_count):
        observed += series.seen.sum(axis=1, dtype=np.int32)
    survey = survey_of(block, status, observed, seed, size)
    return survey._replace(digest=digest(block.raw, block.indices)) if binds else survey


def surveyed(blocks: Blocks, min_count: int, seed: int, size: int) -> Survey:
    """Count the series that can be used, and draw a sample of at most `size` of them."""
    binds = isinstance(blocks, Pool) and blocks.session.journal.keeps and not blocks.name
    function = partial(_survey, min_count=min_count, seed=seed, size=size, binds=binds)
    survey: Survey = blocks.reduced("reading", function, merge_surveys)
    if isinstance(blocks, Pool) and binds:
        blocks.session.journal.bind(survey.digest)
    return survey


def summarised(blocks: Blocks, settings: Settings) -> Summaries:
    """Read the panel once, and return a summary of its mean and of all else that `of` names."""
    names = dict.fromkeys(("mean", *settings.of))
    recipes = [Recipe.of_panel(settings, blocks.n_series, name) for name in names]
    if isinstance(blocks, OneBlock) or not blocks.session.journal.keeps:
        function = partial(summaries_of, recipes=recipes)
        summaries: Summaries = blocks.reduced(
            "summarising", function, partial(all_added, bins=recipes[0].bins)
        )
        return summaries
    return _resumed(blocks, recipes)


def _resumed(pool: Pool, recipes: list[Recipe]) -> Summaries:
    """Add what the checkpoint lacks to its partial sums, and keep each new one as it comes.

    A partial sum names the boxes of series that it holds, so it serves under any chunking. Those
    series are read too, but only to check that they have not changed.
    """
    recipe = recipes[0]
    journal = pool.session.journal
    source = pool.source
    bins = recipe.bins
    name = f"summary {pool.name} {recipe.timeline.design.shape[1]} {recipe.has_slopes}"
    stored = journal.parts(name)
    shape = source.values.shape[1:]
    held = np.concatenate([np.empty((0, 2, len(shape)), np.int64), *(p["boxes"] for p in stored)])
    boxes = {
        place: np.array([[side.start for side in part], [side.stop for side in part]])
        for place, part in regions(source.values.chunks[1:])
        if source.only is None or place in source.only[1]
    }
    functions = {
        place: partial(
            _beyond,
            recipes=recipes,
            boxes=held[((held[:, 0] < box[1]) & (box[0] < held[:, 1])).all(axis=1)],
            shape=shape,
        )
        for place, box in boxes.items()
    }
    if stored:
        logger.info("resuming: the checkpoint holds %d partial sums", len(stored))
    parts = [unpack_summaries(part, [one.of for one in recipes]) for part in stored]
    expected = sum(part["mean"].survey.digest for part in parts)
    checked = [0]

    def keep(answer: tuple[list[Any], _Checked]) -> None:
        keys, (summaries, old_digest) = answer
        checked[0] += old_digest
        parts[:] = [all_added([*parts, summaries], bins)]
        if summaries["mean"].survey.digest:
            own = np.array([boxes[key[1:]] for key in keys])
            journal.add_part(name, pack_summaries(summaries) | {"boxes": own})

    pool.announce("summarising")
    work = source.work("summarising", functions)
    bundles = [work.keys[a:b] for a, b in _even_cuts(len(work.keys))]
    pool.session.runner.stream(combined(work, partial(_added, bins=bins), bundles), keep)
    if (expected - checked[0]) % 2**64:
        journal.refuse_other_data()
    return parts[0]


def _even_cuts(n_blocks: int) -> list[tuple[int, int]]:
    cuts = np.unique(np.linspace(0, n_blocks, _PARTS + 1).round().astype(int)).tolist()
    return list(pairwise(cuts))


def _beyond(
    block: Block, recipes: list[Recipe], boxes: np.ndarray, shape: tuple[int, ...]
) -> _Checked:
    """Summarise the series that lie in none of the (box, corner, dimension) `boxes`."""
    places = np.transpose(
        np.unravel_index(block.indices if block.flat is None else block.flat, shape)
    )
    is_held = np.zeros(len(places), bool)
    for first, last in boxes:
        is_held |= ((first <= places) & (places < last)).all(axis=1)
    old, new = (block.take(np.flatnonzero(chosen)) for chosen in (is_held, ~is_held))
    summaries = summaries_of(new._replace(disguised=(0, 0)) if is_held.any() else new, recipes)
    survey = summaries["mean"].survey._replace(digest=digest(new.raw, new.indices))
    summaries["mean"] = summaries["mean"]._replace(survey=survey)
    return summaries, digest(old.raw, old.indices)


def _added(parts: list[_Checked], bins: np.ndarray) -> _Checked:
    return all_added([part[0] for part in parts], bins), sum(part[1] for part in parts)
