"""`method="paper"`: the published procedure, from the first read to the table of changes."""

from dataclasses import replace

import numpy as np

from ..blocks.cleaning import Recipe
from ..blocks.maps import Marking
from ..blocks.sample import Survey
from ..engine.pool import OneBlock, Pool
from ..method.discoveries import discovery_levels
from ..method.leverage import Leverage
from ..method.panel import Measure, neighbours, with_ends
from ..method.pruning import prune, strongest
from ..method.ranks import NORM_COLUMNS
from ..method.stages import half_segments, post_process, whole_segments
from ..method.tree import Tree, build_tree, connected
from .calibration import MAD_FREEDOM, paper_thresholds
from .rounds import Rounds
from .settings import Findings, Settings, tree_columns

_MOST_FITS = 4


def run_paper(
    pool: Pool | OneBlock, survey: Survey, recipe: Recipe, settings: Settings
) -> Findings:
    pool.announce("thresholds")
    thresholds = np.array(
        settings.thresholds
        or paper_thresholds(
            _usual_count(survey), survey.used, settings.alpha, settings.known_scale, settings.seed
        )
    )
    for turn in range(_MOST_FITS):
        panel = Rounds(pool.asker(recipe, None), pool.announce, remember=True)
        measure = _measure(panel, survey, recipe)
        tree, edges = _search(panel, measure, survey, thresholds, settings)
        found = tuple(edges[1:-1].tolist())
        if recipe.design is None or found == recipe.changes or turn == _MOST_FITS - 1:
            break
        recipe = replace(recipe, changes=found)  # so that no step echoes through the design

    statistics, positions = measure(neighbours(edges), None), edges[1:-1]
    dates = np.flatnonzero(survey.observed)
    following = np.searchsorted(dates, positions)
    changes = {
        "position": positions,
        "before": dates[np.maximum(following - 1, 0)],
        "after": dates[np.minimum(following, len(dates) - 1)],
        "l2": statistics[:, 0],
        "linf": statistics[:, 1],
        "kind": (statistics[:, :2] > thresholds) @ np.array([1, 2]),
    }
    return Findings(
        changes,
        _marking(panel, survey, recipe, edges, settings),
        survey.observed,
        survey.used,
        survey.infinities,
        tree_columns(*tree),
        {"thresholds": thresholds.tolist()},
    )


def mark_paper(
    pool: Pool | OneBlock, survey: Survey, recipe: Recipe, positions: np.ndarray, settings: Settings
) -> Marking:
    """The series' part in changes that were found in their principal components."""
    if recipe.design is not None:
        recipe = replace(recipe, changes=tuple(positions.tolist()))
    panel = Rounds(pool.asker(recipe, None), pool.announce)
    return _marking(panel, survey, recipe, with_ends(positions, pool.n_steps), settings)


def _search(
    panel: Rounds, measure: Measure, survey: Survey, thresholds: np.ndarray, settings: Settings
) -> tuple[Tree, np.ndarray]:
    n_steps, columns = len(survey.observed), NORM_COLUMNS[settings.shape.norm]
    panel.announce("tree")
    tree = build_tree(measure, n_steps, survey.used, settings.shape)
    significant = (tree.statistics[:, columns] > thresholds[columns]).max(axis=1)
    edges = with_ends(connected(tree, significant), n_steps)
    panel.announce("pruning")
    for windows in (whole_segments, half_segments)[: settings.postprocess]:
        edges = post_process(measure, edges, columns, thresholds, windows)

    def score(triples: np.ndarray, likely: np.ndarray | None) -> np.ndarray:
        return (measure(triples, likely)[:, columns] / thresholds[columns]).max(axis=1)

    edges = prune(edges, score, -np.inf, settings.min_size)
    return tree, strongest(edges, score, settings.max_changes)


def _usual_count(survey: Survey) -> int:
    return max(round(survey.observed.sum() / survey.used), 4)


def _leverage(survey: Survey, recipe: Recipe) -> Leverage | None:
    if recipe.design is None:
        return None
    return Leverage(recipe.design, survey.observed / survey.used, np.array(recipe.changes, int))


def _measure(panel: Rounds, survey: Survey, recipe: Recipe) -> Measure:
    leverage = _leverage(survey, recipe)

    def measure(triples: np.ndarray, likely: np.ndarray | None) -> np.ndarray:
        norms = panel.norms(triples, likely)
        squares = norms[:, :2] if leverage is None else norms[:, :2] / leverage(triples)[:, None]
        return np.hstack([np.sqrt(squares), norms])

    return measure


def _marking(
    panel: Rounds, survey: Survey, recipe: Recipe, edges: np.ndarray, settings: Settings
) -> Marking:
    freedom = 1e9 if settings.known_scale else max(MAD_FREEDOM * _usual_count(survey), 2.0)
    leverage = _leverage(survey, recipe)

    def tail(triples: np.ndarray, deviates: np.ndarray) -> np.ndarray:
        student = freedom * np.expm1(deviates**2 / (freedom - 0.5))
        return student if leverage is None else student * leverage(triples)[:, None]

    return Marking(
        recipe, None, edges, discovery_levels(panel, neighbours(edges), tail, settings.alpha)
    )
