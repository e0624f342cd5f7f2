"""The evidence for each series' changes, averaged over models of its noise (23)."""

import math
from typing import NamedTuple

import numpy as np

from .._jit import helper, kernel, routine
from ..kernels.tails import chi_square_tail, student_tail
from ..model.kalman import Filter, add_gram, set_gains, sweep
from ..model.noises import Noises, common_noises
from .changes import FORM, JUMP, NEVER, RECOVERY, SEASON, START
from .cleaning import Cleaned
from .panel import PanelModel
from .regression import Problem

_LOG_10 = math.log(10)
_NEGLIGIBLE = 30.0  # a term that is this many powers of e below a sum


class _Asked(NamedTuple):
    changes: np.ndarray
    prior: np.ndarray
    log_shares: np.ndarray
    rows: np.ndarray
    log_outliers: float
    concurrence: float
    critical: float


class _Space(NamedTuple):
    """For one series."""

    columns: np.ndarray  # (row, column): the design, two for each change, and the bands
    level: np.ndarray
    extra: np.ndarray
    gram: np.ndarray  # (column, column, noise)
    log_determinant: np.ndarray
    squares: np.ndarray  # of the residuals, under each noise
    ranks: np.ndarray  # the values before each change


def strengths_of(
    series: Cleaned, changes: np.ndarray, model: PanelModel, critical: float
) -> tuple[np.ndarray, np.ndarray]:
    """Drop the weakest change until all pass. The changes are in order of time.

    Returns their strengths, NaN if dropped; and (band, noise, series) log likelihoods.
    """
    problem, noises = Problem.of(series.white, series.weights, changes, model), common_noises()
    rows, n_series, n_noises = model.rows - model.rows[0], changes.shape[2], len(noises.white)
    n_steps = rows[-1] + 1
    width = len(problem.ridge) + len(series.white)
    space = _Space(
        columns=np.zeros((n_steps, width)),
        level=np.ones(n_steps),
        extra=np.full(n_steps, np.inf),
        gram=np.empty((width, width, n_noises)),
        log_determinant=np.empty(n_noises),
        squares=np.empty(n_noises),
        ranks=np.empty(changes.shape[1], np.int64),
    )
    asked = _Asked(
        changes=np.ascontiguousarray(changes),
        prior=np.ascontiguousarray(series.prior),
        log_shares=np.ascontiguousarray(model.log_shares),
        rows=rows,
        log_outliers=math.log10(model.outliers),
        concurrence=model.concurrence,
        critical=float(critical),
    )
    out = np.zeros((n_series, changes.shape[1])), np.empty((n_series, *model.log_shares.shape))
    _weigh_all(problem, asked, noises, Filter.of(n_steps, width), space, *out)
    return out[0].T, out[1].transpose(1, 2, 0)


@kernel
def _weigh_all(
    problem: Problem,
    asked: _Asked,
    noises: Noises,
    work: Filter,
    space: _Space,
    strengths: np.ndarray,
    likelihoods: np.ndarray,
) -> None:
    first, k, width = problem.design.shape[1], len(problem.ridge), len(space.gram)
    for t, row in enumerate(asked.rows):
        for c in range(first):
            space.columns[row, c] = problem.design[t, c]
    for j in range(len(strengths)):
        m = _load(problem, asked, j, space)
        space.gram[:], space.log_determinant[:] = 0.0, 0.0
        set_gains(noises, 0, space.level, space.extra, work, space.log_determinant)
        add_gram(noises, 0, space.columns, width, space.extra, work, space.gram)
        for c in range(k):
            for noise in range(len(space.squares)):
                space.gram[c, c, noise] += problem.ridge[c, j]
        for c in range(k):
            sweep(space.gram, width, c, 1.0, space.log_determinant)
        while True:
            weakest = _weigh(asked, j, m, first, space, strengths[j], likelihoods[j])
            if weakest < 0:
                break
            strengths[j, weakest] = np.nan
            for c in range(first + 2 * weakest, first + 2 * weakest + 2):
                sweep(space.gram, width, c, -1.0, space.log_determinant)


@routine
def _load(problem: Problem, asked: _Asked, j: int, space: _Space) -> int:
    """Returns the number of values."""
    first, k, m = problem.design.shape[1], len(problem.ridge), 0
    for t, row in enumerate(asked.rows):
        for c in range(len(problem.own)):
            space.columns[row, first + c] = problem.own[c, t, j]
        for c in range(len(problem.values)):
            space.columns[row, k + c] = problem.values[c, t, j]
        for change in range(len(space.ranks)):
            if asked.changes[START, change, j] == t:
                space.ranks[change] = m
        space.extra[row] = 1 / problem.weights[t, j] - 1
        m += problem.weights[t, j] > 0
    return m


@helper
def _log_sum(a: float, b: float) -> float:
    return max(a, b) + (math.log1p(math.exp(-abs(a - b))) if abs(a - b) < _NEGLIGIBLE else 0.0)


@routine
def _weigh(
    asked: _Asked,
    j: int,
    m: int,
    first: int,
    space: _Space,
    strengths: np.ndarray,
    likelihoods: np.ndarray,
) -> int:
    """Set the strengths that are not NaN. Returns the weakest change if it falls short, or -1."""
    k, fitted, n_bands = first + 2 * len(strengths), first, len(likelihoods)
    for change in range(len(strengths)):
        fitted += 2 * (not np.isnan(strengths[change]))
        strengths[change] *= 0
    freedom = max(m - fitted + asked.prior[0, j], 1.0)
    for band in range(n_bands):
        y, logs, whole = k + band, likelihoods[band], -1e300
        for noise in range(len(logs)):
            squares = max(space.gram[y, y, noise], 1e-9) + asked.prior[0, j] * asked.prior[1, j]
            space.squares[noise] = squares
            logs[noise] = -(space.log_determinant[noise] + freedom * math.log(squares)) / 2
            whole = _log_sum(whole, logs[noise] + asked.log_shares[band, noise])
        for change in range(len(strengths)):
            c, form, weighted = first + 2 * change, asked.changes[FORM, change, j], -1e300
            for noise in range(0 if np.isnan(strengths[change]) else len(logs)):
                tail = _tail(space, c, y, noise, form, freedom)
                log_weight = logs[noise] + asked.log_shares[band, noise]
                weighted = _log_sum(weighted, log_weight - _LOG_10 * tail)
            strengths[change] += whole - weighted
    weakest, least = -1, asked.critical
    for change in range(len(strengths)):
        if not np.isnan(strengths[change]):
            form, recovery = asked.changes[FORM, change, j], asked.changes[RECOVERY, change, j]
            # A ramp, a recovery and a season together are as likely as a lasting jump.
            places = m * (1 if form == JUMP and not recovery % NEVER else 3)
            strength = _combined(strengths[change], n_bands, asked.concurrence) - math.log10(places)
            strengths[change] = min(
                strength, _against_outliers(asked, j, change, m, space, strengths)
            )
            if strengths[change] < least:
                weakest, least = change, strengths[change]
    return weakest


@helper
def _tail(space: _Space, c: int, y: int, noise: int, form: int, freedom: float) -> float:
    """-log10 p of column `c`, by Student's t; or of a cycle's two columns, by Fisher's F."""
    gram, squares = space.gram, space.squares[noise]
    variance = max(-gram[c, c, noise], 1e-300)
    gain = gram[c, y, noise] ** 2 / variance
    if form != SEASON:
        return student_tail(gain / squares * freedom, freedom)
    ratio = -gram[c, c + 1, noise] / variance
    left = max(-gram[c + 1, c + 1, noise] - ratio * ratio * variance, 1e-300)
    gain += (gram[c + 1, y, noise] - ratio * gram[c, y, noise]) ** 2 / left
    return freedom / 2 * math.log1p(gain / squares) / _LOG_10


@helper
def _combined(total: float, count: int, concurrence: float) -> float:
    """-log10 p from the `total` of so many values of -log p, by Fisher's and Brown's method."""
    if count == 1:
        return total / _LOG_10
    return chi_square_tail(total / count, 2 * count / (1 + (count - 1) * concurrence))


@helper
def _against_outliers(
    asked: _Asked, j: int, change: int, m: int, space: _Space, strengths: np.ndarray
) -> float:
    """A short segment may be outliers, however far off it lies."""
    before, after, forms = 0, m, asked.changes[FORM, :, j]
    for other in range(len(strengths)):
        is_alike = (forms[other] == SEASON) == (forms[change] == SEASON)
        if other != change and is_alike and not np.isnan(strengths[other]):
            before = space.ranks[other] if other < change else before
            after = min(after, space.ranks[other]) if other > change else after
    rank = space.ranks[change]
    left = _mostly_outliers(rank - before, asked.log_outliers) - math.log10(m if before else 2)
    right = _mostly_outliers(after - rank, asked.log_outliers) - math.log10(m if after < m else 2)
    return min(left, right)


@helper
def _mostly_outliers(size: int, log_share: float) -> float:
    """-log10 of the chance that most of so many values are. The running median follows them."""
    most = size // 2 + 1
    ways = math.lgamma(size + 1) - math.lgamma(most + 1) - math.lgamma(size - most + 1)
    return -most * log_share - ways / _LOG_10
