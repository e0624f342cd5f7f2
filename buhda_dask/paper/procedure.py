"""`method="paper"`: the published procedure, from the first read to the table of changes."""

from itertools import pairwise

import numpy as np

from ..stats.findings import Findings, Segments, tree_columns
from ..stats.pruning import best_splits, eliminate, is_among, packed, prune, strongest
from ..stats.ranks import NORM_COLUMNS
from ..stats.settings import Settings
from ..stats.tree import Tree, build_tree, connected
from ..stats.triples import Measure, nearby, neighbours, with_ends
from ..summary.survey import Survey
from .cleaning import Recipe
from .discoveries import discovery_levels
from .leverage import Leverage
from .passes import Passes
from .reductions import Reductions
from .stages import half_segments, post_process, whole_segments
from .thresholds import MAD_FREEDOM, paper_thresholds

_MOST_FITS = 4


def run_paper(blocks: Passes, survey: Survey, settings: Settings) -> Findings:
    """Find the thresholds, build the tree and prune it.

    A design is fitted again beside the changes.
    """
    recipe = Recipe.of(settings)
    blocks.announce("thresholds")
    thresholds = np.array(
        settings.thresholds
        or paper_thresholds(
            _usual_count(survey), survey.used, settings.alpha, settings.known_scale, settings.seed
        )
    )
    for turn in range(_MOST_FITS):
        panel = Reductions(blocks.asker(recipe), blocks.announce, remember=True)
        measure = _measure(panel, survey, recipe)
        tree, edges = _search(panel, measure, survey, thresholds, settings)
        reported = ~is_among(edges[1:-1], with_ends(np.array(settings.joins, int), blocks.n_steps))
        found = tuple(edges[1:-1][reported].tolist())
        if recipe.design is None or found == recipe.changes or turn == _MOST_FITS - 1:
            break
        recipe = recipe._replace(changes=found)  # so that no step echoes through the design

    statistics = measure(neighbours(edges), None)[reported]
    positions = edges[1:-1][reported]
    dates = np.flatnonzero(survey.observed)
    following = np.searchsorted(dates, positions)
    changes = {
        "position": positions,
        "before": dates[np.maximum(following - 1, 0)],
        "after": dates[np.minimum(following, len(dates) - 1)],
        "duration": np.ones(len(positions), np.int64),
        "l2": statistics[:, 0],
        "linf": statistics[:, 1],
        "kind": (statistics[:, :2] > thresholds) @ np.array([1, 2]),
    }
    return Findings(
        changes,
        _segments(panel, survey, recipe, with_ends(positions, blocks.n_steps), settings),
        survey.used,
        survey.infinities,
        tree_columns(*tree),
        {"thresholds": thresholds.tolist()},
    )


def segments_beside(
    blocks: Passes, survey: Survey, table: dict[str, np.ndarray], settings: Settings
) -> Segments:
    """The series' part in the changes of a `table` that was found in their principal components."""
    positions = table["position"]
    recipe = Recipe.of(settings)
    if recipe.design is not None:
        recipe = recipe._replace(changes=tuple(positions.tolist()))
    panel = Reductions(blocks.asker(recipe), blocks.announce, remember=False)
    return _segments(panel, survey, recipe, with_ends(positions, blocks.n_steps), settings)


def _search(
    panel: Reductions, measure: Measure, survey: Survey, thresholds: np.ndarray, settings: Settings
) -> tuple[Tree, np.ndarray]:
    n_steps = len(survey.observed)
    columns = NORM_COLUMNS[settings.shape.norm]
    panel.announce("tree")
    tree = build_tree(measure, n_steps, survey.used, settings.shape)
    significant = (tree.statistics[:, columns] > thresholds[columns]).max(axis=1)
    fixed = with_ends(np.array(settings.joins, int), n_steps)
    edges = np.union1d(fixed, connected(tree, significant))
    panel.announce("pruning")
    for windows in (whole_segments, half_segments)[: settings.postprocess]:
        runs = (edges[(start <= edges) & (edges <= stop)] for start, stop in pairwise(fixed))
        kept = [post_process(measure, run, columns, thresholds, windows) for run in runs]
        edges = np.unique(np.concatenate(kept))

    def ratio(triples: np.ndarray, likely: np.ndarray | None = None) -> np.ndarray:
        return (measure(triples, likely)[:, columns] / thresholds[columns]).max(axis=1)

    def score(edges: np.ndarray) -> np.ndarray:
        return ratio(neighbours(edges), nearby(edges))

    edges = prune(edges, score, -np.inf, settings.min_size, fixed)
    if (number := settings.n_changes) is not None:
        while len(edges) - len(fixed) < number:
            splits, _ = best_splits(edges, ratio, settings.min_size)
            if not len(splits):
                break
            edges = np.union1d(edges, splits)
        edges = packed(eliminate(edges, score, number, fixed), number, settings.min_size, fixed)
    return tree, strongest(edges, score, settings.max_changes, fixed)


def _usual_count(survey: Survey) -> int:
    return max(round(survey.observed.sum() / survey.used), 4)


def _leverage(survey: Survey, recipe: Recipe) -> Leverage | None:
    if recipe.design is None:
        return None
    return Leverage(recipe.design, survey.observed / survey.used, np.array(recipe.changes, int))


def _measure(panel: Reductions, survey: Survey, recipe: Recipe) -> Measure:
    leverage = _leverage(survey, recipe)

    def measure(triples: np.ndarray, likely: np.ndarray | None) -> np.ndarray:
        norms = panel.norms(triples, likely)
        squares = norms[:, :2] if leverage is None else norms[:, :2] / leverage(triples)[:, None]
        return np.hstack([np.sqrt(squares), norms])

    return measure


def _segments(
    panel: Reductions, survey: Survey, recipe: Recipe, edges: np.ndarray, settings: Settings
) -> Segments:
    freedom = 1e9 if settings.known_scale else max(MAD_FREEDOM * _usual_count(survey), 2.0)
    leverage = _leverage(survey, recipe)

    def tail(triples: np.ndarray, deviates: np.ndarray) -> np.ndarray:
        student = freedom * np.expm1(deviates**2 / (freedom - 0.5))
        return student if leverage is None else student * leverage(triples)[:, None]

    levels = discovery_levels(panel, neighbours(edges), tail, settings.alpha)
    return Segments(edges, np.ones(len(levels), np.int64), levels, tuple(edges[1:-1].tolist()))
