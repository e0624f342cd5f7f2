"""The fitter's numerical parts, each against its definition."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import solve_discrete_lyapunov
from scipy.ndimage import median_filter
from scipy.special import logsumexp
from scipy.stats import chi2

from buhda_dask._tuning import BEND_SPREAD, DESIGN_PRIOR, TRIM
from buhda_dask.forms import FORMS
from buhda_dask.forms.form import recovered
from buhda_dask.forms.season import first_harmonic
from buhda_dask.model import cleaning, regression
from buhda_dask.model.centring import centred
from buhda_dask.model.noises import common_noises
from buhda_dask.model.panel import PanelModel, Timeline
from buhda_dask.model.roughness import roughness
from buhda_dask.series.fitter import Fitter
from buhda_dask.series.priors import ChangePrior
from buhda_dask.series.sizes import sizes_of

from .helpers import noise

N = 120
TICKS = np.sort(np.random.default_rng(0).choice(150, N, replace=False))
CLOCK = (TICKS - TICKS[[0, -1]].mean()) * (N - 1) / np.ptp(TICKS)
CYCLES = TICKS / 25
TIMELINE = Timeline.of(CLOCK, first_harmonic(CYCLES), CYCLES)
MODEL = PanelModel.with_default_priors(TIMELINE)
PRIOR = ChangePrior(critical=2.0, n_places=N, forms=tuple(FORMS), min_size=2, max_changes=4)
AFTER = np.arange(N) >= 60
SIGNALS = {
    "jump": 6.0 * AFTER,
    "fading jump": 15 * AFTER * np.exp(-abs(CLOCK - CLOCK[60]) / 10),
    "ramp": np.interp(CLOCK, CLOCK[[50, 65]], [0, 30]),
    "dip": np.interp(CLOCK, CLOCK[[50, 54, 62, 66]], [0, 9, 9, 0]),
    "season": 5 * AFTER * first_harmonic(CYCLES)[:, 0],
}


def cleaned(values, model=MODEL):
    return cleaning.cleaned(centred(values.reshape(N, -1), 1), model)


def columns_by_definition(start, stop, form, recovery):
    """Return a change's columns and their prior precisions."""
    form = FORMS[form]
    profile = form.profile((CLOCK - CLOCK[start - 1]) / (CLOCK[stop] - CLOCK[start - 1]))
    if form.is_seasonal:
        return profile[:, None] * first_harmonic(CYCLES), [DESIGN_PRIOR**2] * 2
    if not recovery:
        return profile[:, None], [0]
    since = (CLOCK - CLOCK[stop]).clip(0)
    slope = since / (N - 1) if np.isinf(recovery) else recovered(since, recovery) / recovery
    return np.column_stack([profile, slope]), [0, BEND_SPREAD**-2]


def covariance(a, b, innovation, white, rows, weights):
    transition = np.array([[a, b], [1, 0]])
    state = solve_discrete_lyapunov(transition, np.diag([innovation, 0]))
    lags = [(np.linalg.matrix_power(transition, k) @ state)[0, 0] for k in range(rows[-1] + 1)]
    return np.array(lags)[abs(rows[:, None] - rows)] + np.diag(white + 1 / weights - 1)


def dense_log_likelihood(values, weights, columns, ridge):
    """Generalised least squares under each noise, and the average of their likelihoods."""
    seen, logs = weights > 0, []
    design, values = TIMELINE.design[seen], values[seen]
    table, k = np.column_stack([design, columns[seen]]), design.shape[1]
    for member in zip(*common_noises(), strict=True):
        sigma = covariance(*member, TIMELINE.rows[seen], weights[seen])
        whitened = np.linalg.solve(np.linalg.cholesky(sigma), np.column_stack([table, values]))
        x, y = whitened[:, :-1], whitened[:, -1]
        gram = x.T @ x + np.diag([*MODEL.ridge, *ridge])
        squares = y @ y - y @ x @ np.linalg.solve(gram, x.T @ y)
        determinant = np.linalg.slogdet(sigma)[1] + np.linalg.slogdet(gram[:k, :k])[1]
        logs.append(-(determinant + (len(y) - k) * np.log(squares)) / 2)
    return logsumexp(logs)


@pytest.mark.parametrize("name", SIGNALS)
def test_strength_and_size_are_those_of_dense_least_squares(name):
    values = np.where(noise(1, N) > 1.2, np.nan, SIGNALS[name] + noise(0, N))
    series = cleaned(values)
    # Outliers are ruled out, so that the strength is the likelihood's alone.
    model = MODEL._replace(timeline=TIMELINE._replace(outlier_rate=np.full(N, 1e-99)))
    changes = Fitter(model, PRIOR).search(series).changes
    ((start, stop, form, recovery, strength),) = zip(*(part[:, 0] for part in changes), strict=True)
    assert FORMS[form].name == name.split()[-1]

    columns, ridge = columns_by_definition(start, stop, form, recovery)
    y, weights = series.values[0, :, 0].astype(float), series.weights[:, 0].astype(float)
    gain = dense_log_likelihood(y, weights, columns, ridge)
    gain -= dense_log_likelihood(y, weights, columns[:, :0], [])
    gain -= (chi2.isf(0.02, 1) / 2 + 1.5 * np.isfinite(recovery)) * (recovery > 0)
    places = N * sum(other.odds for other in FORMS.values()) / FORMS[form].odds
    p_value = chi2.sf(2 * gain, 1 + FORMS[form].is_seasonal) * places
    assert strength == pytest.approx(-np.log10(p_value), abs=0.01)

    table = np.column_stack([TIMELINE.design, columns])
    gram = table.T * weights @ table + np.diag([*MODEL.ridge, *ridge])
    expected = np.linalg.solve(gram, table.T * weights @ y)[-len(ridge) :]
    sizes = sizes_of(series, changes, np.ones(1, bool), model)
    assert_allclose(sizes.changes[0, : len(ridge), 0, 0], expected, rtol=1e-3)


@pytest.mark.parametrize("name", SIGNALS)
def test_the_screen_passes_what_the_search_would_find_and_little_else(name):
    faint = 1.5 * SIGNALS[name] / SIGNALS[name].std() / 2
    series = cleaned(noise(0, N, 600) + np.outer(faint, np.arange(600) < 300))
    fitter = Fitter(MODEL, PRIOR)
    found = np.flatnonzero(fitter.search(series).changes.counts[:300])
    passing = fitter.screen(series).passing
    assert np.isin(found, passing).mean() > 0.95
    assert np.count_nonzero(passing >= 300) < 60


def test_a_callers_odds_favour_a_place_or_forbid_it():
    series = cleaned(noise(0, N, 200) + 1.2 * AFTER[:, None])

    def found_at_60(log_odds):
        prior = PRIOR._replace(log_odds=np.where(np.arange(N) == 60, log_odds, 0))
        return (Fitter(MODEL, prior).search(series).changes.start == 60).sum()

    assert found_at_60(-np.inf) == 0
    assert found_at_60(6) > 3 * found_at_60(0) + 20


def test_a_jump_is_found_in_a_random_walk():
    series = cleaned(noise(0, N, 100).cumsum(axis=0) + 12 * AFTER[:, None])
    assert (Fitter(MODEL, PRIOR).changes_of(series).changes.start == 60).any(axis=0).mean() > 0.9


def test_least_squares_by_matrix_products():
    values = noise(0, 2, N, 70).astype("f4")
    weights = (np.random.default_rng(0).random((N, 70)) * (noise(1, N, 70) < 1)).astype("f4")
    design, ridge = TIMELINE.design, np.array([0, 1, 2, 3.0])
    found = regression.normal_equations(design, values, weights).solve(ridge)
    for j in range(70):
        weighted = design.T * weights[:, j]
        expected = np.linalg.solve(weighted @ design + np.diag(ridge), weighted @ values[..., j].T)
        assert_allclose(found[..., j], expected.T, atol=1e-5)
    some = regression.normal_equations(design, values[..., 3:60].copy(), weights[:, 3:60].copy())
    assert_array_equal(some.solve(ridge), found[..., 3:60])


def test_departures_are_from_the_running_median_of_the_values_seen():
    values, seen = noise(0, 1, N, 20).astype("f4"), noise(1, N, 20) < 0.7
    rough = roughness(values, values, seen, np.ones(N))
    for j in range(20):
        own = values[0, seen[:, j], j]
        expected = own - median_filter(own, 5)
        assert_allclose(rough.departures[0, seen[:, j], j][2:-2], expected[2:-2], atol=1e-6)
        assert_allclose(rough.differences[0, seen[:, j], j][1:], np.diff(own) / 2**0.5, atol=1e-6)
    assert rough.scale.mean() == pytest.approx(1, abs=0.07)


def test_bands_are_correlated_by_the_definition():
    values = 2 * noise(1, 3, 30, 21)
    shares = np.minimum(cleaning.square_as_rare_as(TRIM, 3) / (values**2).sum(axis=0), 1)
    assert shares.min() < 1
    expected = np.einsum("ats,bts->sab", values * shares, values)
    assert_allclose(cleaning.covariances(values), expected, atol=1e-4)  # in single floats
