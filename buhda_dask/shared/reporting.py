"""Which changes are reported, and their columns in the result."""

import math
from typing import Any

import numpy as np
from scipy.special import chdtri, ndtr, ndtri

from .._tuning import STEPS_A_REGRESSOR
from ..model.tails import usual_reach
from ..stats.findings import Segments
from ..stats.pruning import best_splits, eliminate, packed, prune
from ..stats.ranks import NORM_COLUMNS
from ..stats.settings import Settings
from ..stats.tree import Tree, connected
from ..stats.triples import neighbours
from ..summary.summary import Summary
from .analysis import PanelFit
from .dating import PanelChange
from .panel import Panel
from .priors import lowest_ratio

_LEAST_FAR, _MOST_FAR = 6.0, 30.0  # noise scales, beyond which a value is a spike in the sizes


def thresholds_of(panel: Panel, found: PanelFit) -> tuple[float, float]:
    """Return the L2 and L∞ norms that the panel's noise passes, anywhere, with the chance alpha."""
    if panel.settings.thresholds is not None:
        return panel.settings.thresholds
    chance = panel.settings.alpha / 2 / len(panel.steps)
    ratio = max(lowest_ratio(found.spectrum)[0], 1)
    l2 = math.sqrt(ratio * panel.n_series * chdtri(found.freedom, chance) / found.freedom)
    return l2, -math.sqrt(ratio) * float(ndtri(chance / 2 / panel.n_series))


def _ratios(panel: Panel, found: PanelFit, triples: np.ndarray) -> np.ndarray:
    columns = NORM_COLUMNS[panel.settings.shape.norm]
    return np.asarray((panel.norms(triples) / thresholds_of(panel, found))[:, columns].max(axis=1))


def reported(panel: Panel, found: PanelFit, tree: Tree, number: int | None) -> list[PanelChange]:
    """Return the significant changes, or those over given thresholds, or the best `number`."""
    settings = panel.settings
    fixed = panel.fixed

    def ratios(triples: np.ndarray) -> np.ndarray:
        return _ratios(panel, found, triples)

    changes = found.changes
    if settings.thresholds is not None:
        edges = np.union1d(fixed, connected(tree, ratios(tree.triples) > 1))
        edges = prune(edges, lambda own: ratios(neighbours(own)), 1, settings.min_size, fixed)
        changes = at_dates(panel, found, np.setdiff1d(edges, fixed))
    if number is None or number <= len(changes):
        order = np.argsort([-np.float32(change.strength) for change in changes], kind="stable")
        return [
            changes[k] for k in sorted(order[: settings.max_changes if number is None else number])
        ]
    kept = np.union1d(
        fixed, [end for change in changes for end in (change.start, change.stop)]
    ).astype(int)
    edges = kept
    missing = number - len(changes)
    while len(edges) - len(kept) < missing:
        splits, _ = best_splits(edges, ratios, settings.min_size)
        splits = splits[[not any(c.start <= v <= c.stop for c in changes) for v in splits]]
        if not len(splits):
            break
        edges = np.union1d(edges, splits)
    edges = eliminate(edges, lambda own: ratios(neighbours(own)), missing, kept)
    dates = np.setdiff1d(packed(edges, missing, settings.min_size, kept), kept)
    others = at_dates(panel, found._replace(changes=[]), dates)
    return sorted(changes + others)


def at_dates(panel: Panel, found: PanelFit, dates: np.ndarray, blur: int = 0) -> list[PanelChange]:
    """Return jumps at given dates. The nearest to a significant change, if near, is as strong.

    Any other has the strength of the best detection beside it, which falls short, or else 0. `blur`
    is the number of dates by which the panel's features may misplace a change.
    """
    reach = panel.settings.min_size + blur
    critical = -math.log10(panel.settings.alpha)
    changes = [PanelChange(date, date, date, date, 0.0, False, False) for date in dates.tolist()]
    for detection in found.detections * bool(changes):
        k = int(abs(dates - detection.middle).argmin())
        if (
            abs(dates[k] - detection.middle) < reach
            and changes[k].strength < detection.strength < critical
        ):
            changes[k] = changes[k]._replace(strength=detection.strength)
    for known in found.changes * bool(changes):
        k = int(abs(dates - known.middle).argmin())
        date = changes[k].start
        is_near = (
            min(known.low, known.start - reach + 1)
            <= date
            <= max(known.high, known.stop + reach - 1)
        )
        if is_near and known.strength > changes[k].strength:
            changes[k] = known._replace(
                start=date, stop=date, low=min(known.low, date), high=max(known.high, date)
            )
    return changes


def in_order(changes: list[PanelChange]) -> list[PanelChange]:
    """Segments cannot overlap, so a ramp ends before the next change, and one date has one."""
    by_start = {change.start: change for change in sorted(changes, key=lambda c: c.strength)}
    starts = sorted(by_start)
    ends = [*starts[1:], math.inf]
    return [
        by_start[s]._replace(stop=int(min(by_start[s].stop, e - 1)))
        for s, e in zip(starts, ends, strict=False)
    ]


def _triples(panel: Panel, changes: list[PanelChange]) -> np.ndarray:
    edges = np.union1d(panel.fixed, [change.middle for change in changes]).astype(int)
    triples = neighbours(edges)
    return np.asarray(triples[triples[:, 1].searchsorted([change.middle for change in changes])])


def result_columns(
    panel: Panel, found: PanelFit, changes: list[PanelChange]
) -> dict[str, np.ndarray]:
    """Return the result's columns, in the input's steps."""
    steps = panel.steps
    first, last, low, high = np.array([change[:4] for change in changes], int).reshape(-1, 4).T
    norms = panel.norms(_triples(panel, changes))
    passes = np.array([(c.is_dense, c.is_sparse) for c in changes], bool).reshape(-1, 2)
    if panel.settings.thresholds is not None:
        passes = norms > thresholds_of(panel, found)
    elif panel.n_series == 1:  # the two norms are the same
        passes = passes[:, [1, 1]]
    return {
        "position": steps[first],
        "before": steps[first - 1],
        "after": steps[first],
        "duration": steps[last] - steps[first] + 1,
        "position_low": steps[low - 1] + 1,  # a change among empty dates could lie at any of them
        "position_high": steps[np.minimum(high, len(steps) - 1)],
        "l2": norms[:, 0],
        "linf": norms[:, 1],
        "kind": passes @ np.array([1, 2]),
        "strength": np.array([max(change.strength, 0.0) for change in changes]),
    }


def segments_of(
    summary: Summary,
    settings: Settings,
    table: dict[str, np.ndarray],
    levels: dict[str, np.ndarray],
) -> Segments:
    """Return what the maps need. A design is fitted beside the strongest of the changes.

    Args:
        summary: Of the series themselves.
        levels: From `critical_squares_of`, for the mean and for each derived panel.
    """
    positions = table["position"]
    n_columns = 0 if settings.design is None else settings.design.shape[1]
    most = np.count_nonzero(summary.survey.observed) // (STEPS_A_REGRESSOR * (n_columns + 1))
    strongest = np.argsort(-table["strength"].astype(np.float32), kind="stable")[:most]
    return Segments(
        edges=np.concatenate([[0], positions, [len(settings.clock)]]),
        durations=table["duration"],
        levels=levels["mean"],
        fitted=tuple(np.sort(positions[strongest]).tolist()),
        far=float(np.clip(2 * usual_reach(summary.tails), _LEAST_FAR, _MOST_FAR)),
        derived_levels={name: own for name, own in levels.items() if name != "mean"},
    )


def critical_squares_of(panel: Panel, found: PanelFit, table: dict[str, np.ndarray]) -> np.ndarray:
    """Return the squared CUSUM above which one of the panel's series took part in each change."""
    middles = panel.steps.searchsorted(table["position"] + table["duration"] // 2)
    middles = middles.clip(1, len(panel.steps) - 1)
    dated = [PanelChange(date, date, date, date, 0, False, False) for date in middles.tolist()]
    squares = panel.norms(_triples(panel, dated)) ** 2 / max(lowest_ratio(found.spectrum)[0], 1)
    alpha = panel.settings.alpha
    return np.array([_level(l2, linf, panel.n_series, alpha) for l2, linf in squares])


def bonferroni_square(n_series: int, alpha: float) -> float:
    return float(ndtri(alpha / 2 / max(n_series, 1))) ** 2


def _level(energy: float, largest: float, n_series: int, alpha: float) -> float:
    """Return the squared CUSUM above which a series is said to have taken part.

    The L2 norm's excess may come from many series that moved a little, or from few that moved as
    much as the L∞ norm. The level holds the false discovery rate at `alpha` in all those cases,
    and is never above Bonferroni's.
    """
    strictest = math.sqrt(bonferroni_square(n_series, alpha))
    excess = energy - n_series - 3 * math.sqrt(2 * n_series)
    if excess <= 0:
        return strictest**2
    least = math.sqrt(excess / n_series)
    shifts = np.geomspace(least, max(math.sqrt(largest), least), 24)[:, None]
    levels = np.linspace(-ndtri(alpha / 2), strictest, 48)
    moved = np.minimum(excess / shifts**2, n_series)
    false = n_series * 2 * ndtr(-levels)
    is_safe = false <= alpha * (moved * ndtr(shifts - levels) + false)
    # The largest of many that moved lies well beyond their shift.
    is_possible = shifts + np.sqrt(np.log(np.maximum(moved, 1))) <= math.sqrt(largest)
    is_possible[0] = True
    is_safe = is_safe[is_possible[:, 0]].all(axis=0)
    return float(levels[is_safe].min(initial=strictest)) ** 2


def diagnostics_of(panel: Panel, found: PanelFit) -> dict[str, Any]:
    """Return the result's attributes that describe the thresholds and the fitted noise."""
    spectrum = found.spectrum
    angles = np.pi * np.arange(len(spectrum)) / len(spectrum)
    return {
        "thresholds": list(thresholds_of(panel, found)),
        "noise_lag1_autocorrelation": float(np.average(np.cos(angles[1:]), weights=spectrum[1:])),
        "noise_long_run_ratio": lowest_ratio(spectrum)[0],
        "noise_effective_series": min(found.freedom, float(panel.n_series)),
        "noise_noisy_dates": int(np.count_nonzero(panel.pooled.levels > 2)),
    }
