"""`method="robust"`, from the first read to the table of changes."""

from typing import Any

import numpy as np

from ..blocks.maps import Marking
from ..blocks.sample import Survey
from ..engine.pool import OneBlock, Pool
from ..method.discoveries import discovery_levels
from ..method.panel import neighbours, with_ends
from ..method.pruning import strongest
from ..method.robust import Rules, Search, grow_tree
from .pilot import Fit, Pilot
from .rounds import Rounds
from .settings import Findings, Settings, tree_columns

_MOST_REFITS = 3


def run_robust(pool: Pool | OneBlock, survey: Survey, pilot: Pilot, settings: Settings) -> Findings:
    rules = Rules(settings.shape, settings.alpha, settings.min_size, settings.thresholds)
    pool.announce("fitting the noise")
    noise, tree, edges = pilot.run(rules)
    fit = pilot.for_whole(noise)
    panel = _panel(pool, pilot, fit)
    if not pilot.is_whole:
        tree = grow_tree(panel, fit.noise, rules.shape)
        edges = Search(panel, fit.noise, rules).candidates(tree)
    search = Search(panel, fit.noise, rules)
    edges = search.confirm(edges)

    for _ in range(0 if pilot.is_whole or settings.design is None else _MOST_REFITS):
        # The sample can miss a change, which then echoes through the fitted design.
        fitted = np.searchsorted(pilot.steps, fit.recipe.changes)
        if not search.may_echo(edges, fitted):
            break
        fit = pilot.for_whole(pilot.noise(np.union1d(fitted, edges[1:-1])))
        panel = _panel(pool, pilot, fit)
        search = Search(panel, fit.noise, rules)
        edges = search.confirm(search.complete(edges))

    edges = strongest(edges, search.score, settings.max_changes)
    triples = neighbours(edges)
    strengths = search.strengths(triples)
    statistics = fit.noise.standardise(triples, panel.norms(triples))
    located = search.locate(edges)
    positions, dates = edges[1:-1], np.flatnonzero(survey.observed)
    changes = {
        "position": dates[positions],
        "before": dates[positions - 1],
        "after": dates[positions],
        # A change among empty dates could lie at any of them.
        "position_low": dates[np.minimum(located.low, positions) - 1] + 1,
        "position_high": dates[np.maximum(located.high, positions)],
        "l2": statistics[:, 0],
        "linf": statistics[:, 1],
        "kind": (strengths >= rules.least) @ np.array([1, 2]),
        "strength": np.maximum(search.evidence(triples), 0.0),
    }
    return Findings(
        changes,
        _marking(panel, pilot, fit, edges, settings.alpha),
        survey.observed,
        survey.used,
        survey.infinities,
        tree_columns(pilot.steps[tree.triples], tree.statistics),
        _diagnostics(fit, pilot, rules, settings.brief),
    )


def mark_robust(
    pool: Pool | OneBlock, pilot: Pilot, positions: np.ndarray, alpha: float
) -> Marking:
    """The series' part in changes that were found in their principal components."""
    changes = np.searchsorted(pilot.steps, positions)
    fit = pilot.for_whole(pilot.noise(changes))
    edges = with_ends(changes, len(pilot.steps) - 1)
    return _marking(_panel(pool, pilot, fit), pilot, fit, edges, alpha)


def _panel(pool: Pool | OneBlock, pilot: Pilot, fit: Fit) -> Rounds:
    if pilot.is_whole:
        return pilot.panel
    return Rounds(pool.asker(fit.recipe, fit.weighting), pool.announce, pilot.steps, remember=True)


def _marking(panel: Rounds, pilot: Pilot, fit: Fit, edges: np.ndarray, alpha: float) -> Marking:
    levels = discovery_levels(panel, neighbours(edges), fit.noise.series_tail, alpha)
    return Marking(fit.recipe, fit.weighting, pilot.steps[edges], levels)


def _diagnostics(fit: Fit, pilot: Pilot, rules: Rules, brief: bool) -> dict[str, Any]:
    noise, n = fit.noise, len(pilot.steps) - 1
    side = max(n // 8, 1)
    middle = np.array([[n // 2 - side, n // 2, n // 2 + side], [n // 2 - 1, n // 2, n // 2 + 1]])
    variance = noise.null(middle)[:, 0]
    thresholds = () if brief else rules.thresholds or rules.equivalent_thresholds(noise, middle[0])
    return {
        "thresholds": list(thresholds),
        "noise_lag1_autocorrelation": noise.lag_one,
        "noise_long_run_ratio": float(variance[0] / variance[1]),
        "noise_effective_series": noise.effective_series(side),
        "noise_excess_kurtosis": float(noise.curves.kurtosis[0]),
        "noise_noisy_dates": pilot.noisy_dates,
        "noise_sampled_series": pilot.size,
    }
