"""The equations of docs/method.md, against closed forms and simulation."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from benchmarks import noises
from buhda_dask.engine.source import Block
from buhda_dask.inputs.options import Options
from buhda_dask.inputs.request import make_request
from buhda_dask.kernels.raw import Raw
from buhda_dask.model import tails
from buhda_dask.paper import cleaning, contrasts, sums
from buhda_dask.series.learning import critical_strength
from buhda_dask.shared.spectrum import Spectra
from buhda_dask.summary.block import summarise, weighted_columns
from buhda_dask.summary.pooled import Cusums, pooled_of
from buhda_dask.summary.recipe import Recipe
from buhda_dask.summary.summary import added

from .helpers import noise


def residual_squares(columns, values):
    return np.sum((values - columns @ np.linalg.lstsq(columns, values)[0]) ** 2, axis=0)


def gains_of_a_step(values, u, v, w):
    for series in values.T:
        seen = np.flatnonzero(np.isfinite(series[u:w])) + u
        two = np.column_stack([np.ones(len(seen)), seen >= v])
        yield residual_squares(two[:, :1], series[seen]) - residual_squares(two, series[seen])


def recipe_for(values):
    return Recipe.of_panel(make_request(values, None, Options()).settings, values.shape[1])


def summary_of(values, recipe, columns=slice(None)):
    indices = np.arange(values.shape[1])[columns]
    return summarise(Block(Raw(np.ascontiguousarray(values[:, columns])), indices), recipe)


def spectra_of(values):
    recipe = recipe_for(values)
    pooled = pooled_of(summary_of(values, recipe), recipe.bins)
    return Spectra(pooled, np.ones((len(values), 1)), 0.0)


def test_squared_cusums_are_the_gain_in_least_squares():
    values = noise(0, 40, 5)
    values[np.random.default_rng(0).random(values.shape) < 0.2] = np.nan
    gains, triple = list(gains_of_a_step(values, 3, 17, 38)), np.array([[3, 17, 38]])
    prepared = sums.prepare(Raw(values, None, np.ones(5)), cleaning.Recipe(4))
    assert_allclose(contrasts.squares(prepared.sums, triple)[0], gains, rtol=1e-4)
    norms = Cusums(np.nan_to_num(values), np.isfinite(values) * 1.0).norms(triple)
    assert_allclose(norms[0], [sum(gains), max(gains)])


def test_the_gram_matrix_holds_every_triples_l2_norm():
    values = noise(0, 30, 200)
    recipe = recipe_for(values)
    pooled = pooled_of(summary_of(values, recipe), recipe.bins)
    triples = np.array([[0, 1, 2], [3, 17, 30], [0, 29, 30]])
    columns = weighted_columns(Raw(values), recipe)
    exact = [sum(gains_of_a_step(columns, *triple)) for triple in triples]
    assert_allclose(Cusums(pooled.values, np.ones((30, 1))).energies(triples), exact, rtol=1e-3)


@given(st.integers(0, 99), st.lists(st.integers(1, 199), max_size=6, unique=True))
def test_summaries_add_up_however_the_series_are_split(seed, cuts):
    values = noise(seed, 30, 200)
    values[11:, ::7] += 4
    values[noise(seed + 1, 30, 200) > 1.3] = np.nan
    recipe, edges = recipe_for(values), [0, *sorted(cuts), 200]
    parts = [summary_of(values, recipe, slice(*ends)) for ends in pairwise(edges)]
    whole, summed = summary_of(values, recipe), added(parts[::-1], recipe.bins)
    assert_allclose(summed.products.gram, whole.products.gram, atol=2e-3)
    assert_allclose(summed.total, whole.total, atol=1e-3)
    assert_array_equal(summed.tails, whole.tails)
    assert_array_equal(summed.leaders.indices, whole.leaders.indices)
    assert_array_equal(summed.survey.observed, whole.survey.observed)


def test_a_summary_does_not_grow_with_the_panel():
    values = noise(0, 30, 20_000)
    values[11:] += 5
    summary = summary_of(values, recipe_for(values))
    assert summary.products.gram.shape == (30, 30)
    assert summary.products.columns.size == 0
    assert summary.leaders.values.shape[1] <= 16 + 8 * 3


@pytest.mark.parametrize("memory", [0.0, 0.5])
def test_the_fitted_spectrum_is_that_of_the_autoregression(memory):
    spectra = spectra_of(noises.ar1(noise(0, 256, 1000), memory))
    fitted = spectra.fit(np.empty(0, int)).spectrum
    exact = 1 / (1 + memory**2 - 2 * memory * np.cos(np.pi * np.arange(256) / 256))
    assert_allclose(fitted / fitted.mean(), exact / exact.mean(), rtol=0.12)


def test_a_panel_is_worth_as_many_series_as_are_independent():
    independent = noise(0, 400, 50)
    assert spectra_of(np.tile(independent, 12)).freedom == pytest.approx(50, rel=0.35)


@pytest.mark.parametrize("memory", [0.0, 0.5])
def test_the_l2_tests_p_values_are_near_uniform_or_larger(memory):
    """A gain is half a signed root squared, so its p-value is a normal tail."""
    gains = [
        spectra_of(noises.ar1(noise(seed, 200, 300), memory)).fit(np.arange(20, 200, 20)).gains
        for seed in range(20)
    ]
    p_values = stats.norm.sf(np.sqrt(2 * np.concatenate(gains)))
    assert 0.08 <= np.mean(p_values < 0.2) <= 0.27


@pytest.mark.parametrize("draw", [np.random.Generator.normal, np.random.Generator.exponential])
def test_chernoffs_bound_holds_and_is_close(draw):
    values = draw(np.random.default_rng(0), size=(400_000, 12)).astype("f4")
    counts = tails.histogram(values - np.median(values), np.ones(values.shape, bool))
    shifts = values[:, 8:].mean(axis=1) - values[:, :8].mean(axis=1)
    chance = np.mean(shifts > 2)
    bound = np.exp(-tails.shift_evidence(tails.MIDDLES, counts, *np.array([[2.0], [8], [4]])))
    assert chance / 2 <= bound.item() <= 12 * chance


def test_the_threshold_of_a_whole_panel_is_benjamini_and_hochbergs():
    p_values = np.append(np.geomspace(1e-9, 0.1, 60), np.full(940, 0.9))
    strengths = -np.log10(p_values)[None]
    passing = strengths[0] >= critical_strength(strengths, 1000, 0.05)
    assert (passing == (stats.false_discovery_control(p_values) <= 0.05)).all()
