"""`detect` on a summary: the dense changes, the leaders' own, and the dates that explain both."""

import math
from typing import NamedTuple

import numpy as np

from .._tuning import DATE_EFFECT_SERIES, GRID_ERROR, LEADERS_OVERALL, SUPPORTING
from ..model.tails import outlier_rate
from ..stats.tree import Tree
from .dating import Costs, PanelChange, dated
from .dense import Dense, Project
from .detection import Detection
from .fitting import FitOptions, detections_of
from .panel import Panel
from .priors import default_noise_prior

_NEAR = 8  # steps, within which a leader may support another's change
_FEWEST_POOLED = 8  # dates, from which the pooled noise can be fitted


class PanelFit(NamedTuple):
    changes: list[PanelChange]  # the significant ones
    detections: list[Detection]
    spectrum: np.ndarray  # of the pooled noise, beside the dense changes
    freedom: float  # how many independent series the panel is worth

    @classmethod
    def nothing(cls, n_dates: int) -> "PanelFit":
        return cls([], [], np.ones(n_dates), 1.0)


def changes_of(panel: Panel, tree: Tree, project: Project) -> PanelFit:
    """Find the changes of the sums over series and then those of the leaders, and date them
    together."""
    settings = panel.settings
    summary = panel.summary
    n_dates = len(panel.steps)
    n_tests = 1 if panel.n_series == 1 else 2 * panel.n_series  # half of `alpha` is for the sums
    log_odds = np.zeros(n_dates)
    log_odds[panel.fixed[1:-1]] = -np.inf
    question = FitOptions(
        settings, panel.timeline, default_noise_prior(), summary.tails, n_tests, log_odds
    )
    costs = Costs.of(n_dates, n_tests, settings.alpha, outlier_rate(summary.tails))
    found = PanelFit.nothing(n_dates)
    if len(panel.pooled.steps) >= _FEWEST_POOLED:
        found, question = _of_sums(panel, tree, project, question, costs)
    detections = found.detections
    if panel.n_series == 1 or settings.shape.norm != "l2":
        detections = detections + _of_leaders(panel, found, question)
    return found._replace(changes=dated(detections, costs), detections=detections)


def _of_sums(
    panel: Panel, tree: Tree, project: Project, question: FitOptions, costs: Costs
) -> tuple[PanelFit, FitOptions]:
    """Return what the sums over series show, and the leaders' question in the light of that."""
    dense = Dense(panel)
    is_pooling = panel.n_series > 1 and panel.settings.shape.norm != "linf"
    detections = dense.detections(tree, project, question) if is_pooling else []
    changes = dated(detections, costs)
    spectrum, variances = dense.noise_beside(changes)
    found = PanelFit(changes, detections, spectrum, dense.spectra.freedom)
    if panel.n_series == 1:
        return found, question
    question = question._replace(shares=dense.shares(spectrum, 1 / panel.n_series))
    if is_pooling:
        found = found._replace(detections=detections + dense.of_mean(question))

    n_tests = question.n_tests * GRID_ERROR ** (1 - min(question.shares[0], 1))
    # A leader pays next to nothing for a date that is known already.
    log_odds = question.log_odds.copy()
    log_odds[[c.start for c in changes if c.start == c.stop]] = (
        math.log(len(log_odds) * n_tests) - 1
    )
    timeline = panel.timeline
    if panel.n_series >= DATE_EFFECT_SERIES:
        timeline = timeline._replace(variance=variances)
    return found, question._replace(
        timeline=timeline, n_tests=n_tests, log_odds=log_odds, drift_degree=dense.drift_degree
    )


def _of_leaders(panel: Panel, found: PanelFit, question: FitOptions) -> list[Detection]:
    """Return the leaders' own changes.

    Beside those, leaders that fall a little short can still tell two neighbouring dates apart.
    """
    leaders = panel.summary.leaders
    scales = panel.leaders_scales
    may_halve = _merit_long_search(panel, found)

    def fitted(is_chosen: np.ndarray, question: FitOptions) -> list[Detection]:
        own = np.flatnonzero(is_chosen)
        values = leaders.values[panel.steps][:, own]
        given = None if scales is None else scales[own]
        detections = detections_of(values, question, given, may_halve[own])
        return [one._replace(series=int(own[one.series])) for one in detections]

    stands_out = leaders.largest > panel.recipe.chance_square
    detections = fitted(stands_out | (panel.n_series == 1), question)
    known = [change.start for change in found.changes]
    news = [one.start for one in detections if one.start not in known]
    is_near = np.isin(leaders.date, panel.steps[news][:, None] + np.arange(-_NEAR, _NEAR + 1))
    is_near[[one.series for one in detections]] = may_halve[:] = False
    return detections + fitted(
        is_near & (leaders.score > 0), question._replace(lenience=SUPPORTING)
    )


def _merit_long_search(panel: Panel, found: PanelFit) -> np.ndarray:
    """Mark the leaders that are worth a long search for many changes.

    They are the largest, and the first on the clearest dates that the sums have not explained.
    """
    leaders = panel.summary.leaders
    order = np.lexsort((leaders.indices, -leaders.score))
    dates, firsts = np.unique(leaders.date[order], return_index=True)
    known = panel.steps[[change.start for change in found.changes]]
    is_new = ~np.isin(dates, known[:, None] + np.arange(-2, 3))
    news = order[np.sort(firsts[is_new])[:LEADERS_OVERALL]]
    largest = np.lexsort((leaders.indices, -leaders.largest))[:LEADERS_OVERALL]
    return np.isin(np.arange(len(order)), np.append(news, largest))
