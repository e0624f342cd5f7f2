"""The numerics of one series' posterior, against dense linear algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, special

from benchmarks.cases import f1, run_of
from buhda_dask._tuning import SIZE_RANGE
from buhda_dask.model.kalman import grams, whiten
from buhda_dask.model.noises import ordinary_noises
from buhda_dask.shared.accounts import Priors, explain
from buhda_dask.shared.changes import jumps_at
from buhda_dask.shared.elimination import Terms, best_account, generous_account
from buhda_dask.shared.forms import forms_for
from buhda_dask.shared.outliers import odds_against_outliers
from buhda_dask.shared.rhythm import Switches, rhythm_of
from buhda_dask.shared.series import Series

from .helpers import noise


def covariance_of(first, second, innovation, white, n):
    step = np.array([[first, second], [1, 0]])
    state = linalg.solve_discrete_lyapunov(step, np.diag([innovation, 0]))
    lags = [(np.linalg.matrix_power(step, k) @ state)[0, 0] for k in range(n)]
    return linalg.toeplitz(lags) + white * np.eye(n)


def test_whitening_is_generalised_least_squares():
    noises, columns = ordinary_noises().noises, noise(0, 30, 3)
    extra = np.where(np.arange(30) % 7 == 3, np.inf, np.arange(30) % 3 / 2)
    level = np.full(30, 2.0)
    got, log_determinant = grams(noises, columns, level, extra)
    seen = np.isfinite(extra)
    for k, parameters in enumerate(zip(*noises, strict=True)):
        dense = 2 * covariance_of(*parameters, 30)[seen][:, seen] + np.diag(extra[seen])
        gram = columns[seen].T @ np.linalg.solve(dense, columns[seen])
        white = whiten(noises.take([k]), columns, level, extra)
        assert_allclose(got[..., k], np.triu(gram), rtol=1e-3, atol=1e-4)
        assert_allclose(white.T @ white, gram, rtol=1e-3, atol=1e-4)
        assert log_determinant[k] == pytest.approx(np.linalg.slogdet(dense)[1], abs=1e-2)


def terms_of(columns, cost):
    """A level that is always fitted, a drift for each cost, and the values; in white noise."""
    owner = np.arange(-1, len(cost))
    gram = (columns.T @ columns)[..., None]
    return Terms(gram, np.zeros(1), owner, cost, np.zeros(0, bool), 0, len(columns), 50.0)


def test_an_accounts_score_is_its_marginal_likelihood():
    """Equation (15)."""
    x = np.column_stack([np.ones(50), noise(0, 50, 3)])
    y = x @ [1, 3, 0, -2] + noise(1, 50)
    account = best_account(terms_of(np.column_stack([x, y]), np.full(3, 2.0)), np.ones(3, bool))
    assert account.present.tolist() == [True, False, True]
    kept = x[:, [0, 1, 3]]
    sizes, (squares,), *_ = np.linalg.lstsq(kept, y)
    variances = np.linalg.inv(kept.T @ kept).diagonal() * squares / 47
    priors = -np.log(2 * SIZE_RANGE * np.sqrt(sizes**2 + 4 * variances))[1:].sum() - 4
    misfit = np.linalg.slogdet(kept.T @ kept)[1] + 47 * np.log(np.pi * squares)
    assert account.score == pytest.approx(special.gammaln(47 / 2) - misfit / 2 + priors)
    assert_allclose(account.sizes[[0, 2]], sizes[1:])


def test_a_repeated_column_is_fitted_once():
    x = noise(0, 50, 1)
    columns = np.column_stack([np.ones(50), x, x, 5 * x[:, 0] + noise(1, 50)])
    account = generous_account(terms_of(columns, np.zeros(2)), np.ones(2, bool), 3.0)
    assert account.present.sum() == 1


def test_a_rhythm_has_the_period_and_the_beats_of_its_changes():
    times = np.sort([*range(7, 200, 25), *range(17, 200, 25)])
    rhythm = rhythm_of(Switches(times[2:], np.tile([1.0, -1.0], 7)), range(200), 4)
    assert rhythm.period == pytest.approx(25, abs=0.1)
    assert_allclose(rhythm.beats(4), times, atol=1)


def explained(values, candidates):
    n, (noises, log_prior) = len(values), ordinary_noises()
    series = Series(
        values=values - values.mean(),
        error=np.empty((n, 0)),
        time=np.linspace(-0.5, 0.5, n),
        design=np.empty((n, 0)),
        onset=n // 2,
        level=np.ones(n),
        extra=np.zeros(n),
        forms=forms_for("constant"),
        noises=noises,
        log_prior=log_prior,
        drift_odds=1.0,
        n_places=5.0 * n,
        min_size=4,
    )
    priors = Priors(np.zeros(len(log_prior)), 0.0, 0.0)
    return explain(series, jumps_at(candidates), np.ones(len(candidates), bool), priors)


@pytest.mark.parametrize(
    "task",
    [
        np.append(run_of(10, lead=70), np.zeros(80)),
        np.append(run_of(10), run_of(10, lead=8)),
        np.append(run_of(10, 7, 7), run_of(7, 13, 10, lead=10)),
    ],
    ids=["between rests", "with a slip", "at two paces"],
)
def test_a_rhythm_lasts_as_long_as_its_beat(task):
    edges, scores = np.flatnonzero(np.diff(task)) + 1, []
    for seed in range(5):
        values = np.convolve(task, [0.3, 0.5, 0.2], "same") + 0.1 * noise(seed, len(task)).cumsum()
        verdict = explained(values + 0.1 * noise(seed + 9, len(task)), edges)
        assert verdict.period > 0
        scores.append(f1(np.sort(verdict.changes[verdict.log_odds > 0, 0]), edges, 2))
    assert np.mean(scores) > 0.9


def test_the_chance_of_a_cluster_of_outliers_is_binomial():
    """A tenth of the values are 1, so by Cauchy's law a fiftieth would pass 5."""
    values = 1.0 * (np.arange(400) % 10 == 0)
    values[203:207] = 5
    chance = sum(special.comb(7, k) * 0.02**k * 0.98 ** (7 - k) for k in range(4, 8))
    odds = odds_against_outliers(values, jumps_at(np.array([203, 207])), 4)
    assert_allclose(odds, -np.log(2 * chance), atol=0.2)
    values[207:] += 10
    assert np.isinf(odds_against_outliers(values, jumps_at(np.array([203, 207])), 4)).all()


def test_rounding_makes_no_rhythm():
    for seed in range(15):
        values, candidates = noise(seed, 200).cumsum(), np.arange(10, 195, 12)
        one, other = (explained(values * factor, candidates) for factor in (1, 1 + 1e-9))
        assert one.changes.tolist() == other.changes.tolist()


def test_a_ramp_does_not_swallow_a_step_for_the_faint_changes_about_it():
    at = np.array([90, 130, 160, 200])
    rise = (np.arange(300)[:, None] >= at) @ [3, 6, 3, 3]
    for seed in range(10):
        changes = explained(noise(seed, 300).cumsum() + rise, at).changes
        assert [130, 1] in changes[:, :2].tolist()
