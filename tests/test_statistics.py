"""The numbered equations of docs/method.md, against closed forms and simulation."""

import inspect

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from benchmarks import noises
from buhda_dask._jit import kernel
from buhda_dask.inputs.options import Options
from buhda_dask.inputs.request import make_request
from buhda_dask.kernels import contrasts, overlap, sample, tails
from buhda_dask.kernels.cleaning import Raw, Recipe
from buhda_dask.kernels.prepare import prepare
from buhda_dask.kernels.summaries import summarise
from buhda_dask.model.dependence import sum_variance
from buhda_dask.model.fitting import NoiseFitter
from buhda_dask.model.tilts import tilt_between
from buhda_dask.series.learning import critical_strength
from buhda_dask.shared.locate import posterior

from .helpers import noise

student_tail = kernel(inspect.unwrap(tails.student_tail))


def residual_squares(columns, values):
    return np.sum((values - columns @ np.linalg.lstsq(columns, values)[0]) ** 2, axis=0)


@pytest.mark.parametrize("has_slopes", [False, True])
def test_squared_contrasts_are_the_gain_in_least_squares(has_slopes):
    """Equations (1) and (20), on uneven times and with gaps."""
    rng = np.random.default_rng(0)
    clock, values = np.sort(rng.uniform(-20, 20, 40)), noise(0, 40, 5)
    values[rng.random(values.shape) < 0.2] = np.nan
    recipe = Recipe(False, 4, clock=clock if has_slopes else None)
    block = summarise(prepare(Raw(values, None, np.ones(5)), recipe), recipe.clock)
    got = contrasts.cusums(block, np.ones((1, 5), "f4"), np.array([[3, 17, 38, 0]]))[0]
    for series, cusums in zip(values.T, got.T, strict=True):
        seen = np.flatnonzero(np.isfinite(series[3:38])) + 3
        one = np.vander(clock[seen], 1 + has_slopes)
        two = np.hstack([one, one * (seen >= 17)[:, None]])
        gain = residual_squares(one, series[seen]) - residual_squares(two, series[seen])
        assert np.sum(cusums**2) == pytest.approx(gain, rel=1e-4, abs=1e-6)


def fitted_noise(values):
    settings = make_request(values, None, Options()).settings
    observed = np.full(len(values), values.shape[1])
    survey = sample.Survey(values.shape[1], observed, 0, 0, np.empty(0), Raw(values))
    fitter = NoiseFitter(survey, settings.recipe(len(values)), settings)
    return fitter, *fitter.fit(np.array([0, len(values)]), None)[1:]


@pytest.mark.parametrize("memory", [0.0, 0.5])
def test_the_null_variance_is_that_of_the_autoregression(memory):
    """Equations (8) and (9)."""
    _, model, _ = fitted_noise(noises.ar1(noise(0, 256, 1000), memory))
    sides = np.array([1, 4, 16])
    exact = []
    for side in sides:
        weights, lags = np.repeat([-1, 1], side), np.arange(2 * side)
        exact.append(weights @ memory ** abs(lags[:, None] - lags) @ weights / (2 * side))
    got = model.null(100 + np.outer(sides, [-1, 0, 1]))[:, 0]
    assert_allclose(got / got[0], np.divide(exact, exact[0]), rtol=0.12)


def tilt_of(values, edges):
    def cusums(triples):
        rows = [
            np.sqrt((v - u) * (w - v) / (w - u)) * (values[v:w].mean(0) - values[u:v].mean(0))
            for u, v, w in triples
        ]
        return np.array(rows), np.full(len(rows), values.shape[1])

    return tilt_between(np.array(edges), cusums, np.arange(len(values) + 1.0), 0.0)


def test_a_tilt_has_the_expectation_that_it_states():
    tilt = tilt_of(noises.ar1(noise(0, 100, 50_000), 0.98), [0, 21, 50, 64, 100])
    lags = np.maximum(tilt.lags, 1e-9)
    expected = tilt.coefficients @ (lags * sum_variance(0.98, lags))
    assert tilt.covariance == pytest.approx(expected, rel=0.03)


def test_steps_do_not_tilt():
    edges, tilted = [0, 21, 50, 64, 100], []
    for seed in range(40):
        steps = 5 * noise(seed + 40, 4, 300).repeat(np.diff(edges), axis=0)
        tilted.append(tilt_of(noise(seed, 100, 300) + steps, edges) is not None)
    assert np.mean(tilted) <= 0.3  # chance passes one standard error in 16%


def test_p_values_of_the_norms_are_near_uniform_or_larger():
    """Equations (10) to (12)."""
    found = []
    for seed in range(6):
        fitter, model, weights = fitted_noise(noise(seed, 400, 60))
        triples = np.arange(4, 400, 8)[:, None] + [-4, 0, 4]
        placed = np.column_stack([triples, np.zeros(len(triples), int)])
        norms = contrasts.norms(fitter.block, weights, placed)
        found.append(10 ** -(model.strengths(triples, norms) + model.log_tests))
    assert_allclose(np.mean(np.vstack(found) < 0.2, axis=0), 0.17, atol=0.09)


@pytest.mark.parametrize(("t", "freedom"), [(2, 10), (5, 30), (6, 200), (40, 10**5)])
def test_students_tail(t, freedom):
    got = -np.log(10) * student_tail(float(t**2), float(freedom))
    if t < 40:
        assert got == pytest.approx(np.log(2) + stats.t.logsf(t, freedom), rel=0.01)
    else:
        assert got == pytest.approx(np.log(2) + stats.norm.logsf(t), rel=0.01)


def test_the_threshold_of_a_whole_panel_is_benjamini_and_hochbergs():
    """Equation (24)."""
    p_values = np.append(np.geomspace(1e-9, 0.1, 60), np.full(940, 0.9))
    strengths = -np.log10(p_values)[None]
    passing = strengths[0] >= critical_strength(strengths, 1000, 0.05)
    assert (passing == (stats.false_discovery_control(p_values) <= 0.05)).all()


def test_a_steps_own_share_is_what_least_squares_leaves():
    design, step = noise(0, 50, 3).cumsum(axis=0), (np.arange(50) >= 20) * 1.0
    columns = np.column_stack([np.ones(50), design])
    share = residual_squares(columns, step) / residual_squares(columns[:, :1], step)
    assert overlap.own_share_between(design, np.array([0, 50]))[19] == pytest.approx(share)
    assert overlap.own_share_at_edges(design, np.array([0, 20, 50])) == pytest.approx([share])


def test_a_variance_that_is_a_little_low_does_not_move_a_sparse_change():
    """In 4 × 10⁶ series, 2% too little makes the dense account worth 400 at every position."""
    m, positions, zeros = 4e6, np.arange(17), np.zeros(2)
    sums = np.zeros((17, 4))
    sums[:, 0], sums[:, 1] = m, m * (1.02 + 1e-4 * positions)
    sums[:, 3] = 250 - 15 * abs(positions - 6)
    error, along = np.array([0.018**2]), np.array([0.01, 1e-6])
    found, _ = posterior(sums, np.array([0, 17]), np.ones(17), error, 0.0, zeros, along)
    assert found.ravel().tolist() == [6, 6, 6]
