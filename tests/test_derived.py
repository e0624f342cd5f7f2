"""`of=`: changes of variance, spectrum and correlation."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import buhda_dask
from benchmarks import noises
from benchmarks.stores import most_reads, opened
from buhda_dask import detect, segment
from buhda_dask.derived import DERIVED
from buhda_dask.engine.blocks import OneBlock
from buhda_dask.engine.source import Block
from buhda_dask.epochs.price import autocorrelations
from buhda_dask.inputs.options import Options
from buhda_dask.inputs.request import make_request
from buhda_dask.kernels.raw import Raw
from buhda_dask.summary.pairs import of_pairs
from buhda_dask.summary.reading import summarised
from buhda_dask.summary.recipe import Recipe

from .helpers import noise, small_blocks

KINDS = ("variance", "spectrum", "correlation")


def changing(of, p, n=400):
    """The first third of the series change halfway."""
    values, some = noise(0, n, p), (slice(n // 2, None), slice(p // 3))
    if of == "variance":
        values[some] *= 2.5
    elif of == "spectrum":
        values[some] = noises.ar1(values[some], 0.8)
    else:
        values[some] = 0.5 * values[some] + 0.87 * noise(1, n // 2, 1)
    return values


@pytest.mark.parametrize("of", KINDS)
@pytest.mark.parametrize(
    ("call", "p"), [(detect, 24), (detect, 600), (segment, 24), (segment, 600)]
)
def test_a_change_is_found_with_its_series(call, of, p):
    result = call(changing(of, p), of=of)
    assert_allclose(result.position, [200], atol=10)
    assert result.of.values.tolist() == [of]
    assert result.changed[0, : p // 3].mean() >= 0.8
    assert result.changed[0, p // 3 :].mean() <= 0.1


@pytest.mark.parametrize("of", KINDS)
@pytest.mark.parametrize("call", [detect, segment])
def test_noise_does_not_change(call, of):
    panels = [noise(seed, 150, p) for seed in range(4) for p in (2, 30, 400)]
    assert sum(call(values, of=of).sizes["change"] > 0 for values in panels) <= 2


@pytest.mark.parametrize("of", KINDS)
def test_the_advice_names_what_changes(of):
    values = changing(of, 18)[:, :9]
    if of == "spectrum":  # with differences of one size throughout
        values[200:, :6] /= np.diff(values[200:, :6], axis=0).std(axis=0) / 2**0.5
    result = detect(values, alpha=1e-6)
    assert f'of="{of}"' in result.attrs["advice"]
    assert "of=" not in detect(noise(0, 400, 9)).attrs["advice"]


def test_the_advice_sees_a_variance_that_changes_in_few_of_many():
    values = noise(0, 200, 2000)
    values[120:, :100] *= 2
    assert 'of="variance"' in detect(values).attrs["advice"]


def test_a_loud_half_is_not_cut_further():
    counts = []
    for seed in range(20):
        values = noise(seed, 400, 60)
        values[200:, :20] *= 2.5
        values[100:, 30:] += 2
        counts.append(segment(values, of=["variance", "mean"]).sizes["change"])
    assert counts.count(2) >= 18


@pytest.mark.parametrize("call", [detect, segment])
def test_several_kinds_share_one_table_and_one_read(call, tmp_path):
    values = changing("variance", 60)
    values[100:, 30:] += 2
    values[200:, 50:] += 2
    values[noise(3, 400, 60) > 1.3] = np.nan
    log, path = str(tmp_path / "reads.log"), str(tmp_path / "values.zarr")
    panel = xr.DataArray(values, dims=("time", "series"), name="values")
    panel.chunk(series=20).to_zarr(path, consolidated=False)
    with small_blocks():
        result = call(opened(path, log), of=["variance", "mean"])
    assert most_reads(log) == 1
    assert result.buhda.table()[["position", "of"]].values.tolist() == [
        [100, "mean"],
        [200, "mean variance"],
    ]
    assert_allclose(result.segment_sd[[0, 1, -1], 0], [1, 1, 2.5], rtol=0.2)
    assert result.changed[1, [0, 55]].all()


def test_chunks_groups_and_checkpoints_change_nothing(tmp_path):
    values, options = changing("correlation", 30), {"of": ["spectrum", "correlation"]}
    whole = detect(values, **options)
    with small_blocks():
        lazy = da.from_array(values, (-1, 7))
        runs = [detect(lazy, checkpoint=tmp_path / "kept", **options) for _ in range(2)]
        runs += [
            detect(lazy, checkpoint=tmp_path / "by", by={"series": 30}, **options) for _ in range(2)
        ]
    for result in runs:
        assert result.position.values.tolist() == whole.position.values.tolist()
        assert (result.changed.values == whole.changed.values).all()


def test_a_long_wide_panel_keeps_its_correlations():
    assert_allclose(
        segment(changing("correlation", 120, 3200), of="correlation").position, [1600], atol=60
    )


def test_the_squared_gram_matrix_is_that_of_the_products():
    values = changing("correlation", 90, 50)
    settings = make_request(values, None, Options(of="correlation")).settings
    summary = summarised(OneBlock(Block(Raw(values), np.arange(90))), settings)["correlation"]
    gram = of_pairs(summary, Recipe.of_panel(settings, 90, "correlation"))[0].products.gram
    factors = summary.products.root(np.arange(50), np.arange(50))
    factors /= np.linalg.norm(factors, axis=1, keepdims=True)
    products = (factors[:, :, None] * factors[:, None]).reshape(50, -1)
    products -= products.mean(axis=0)
    assert_allclose(gram, products @ products.T * 90 * 89 / 2, atol=1e-6)


@pytest.mark.parametrize("of", ["variance", "spectrum"])
def test_the_stated_autocorrelation_time_is_that_of_white_noise(of):
    values, derived = noise(0, 20_000, 10), DERIVED[of]
    features = derived.features(values, values == values).reshape(20_000, -1)[20:-20]
    correlations = autocorrelations((features - features.mean(0)) / features.std(0))
    assert 1 + 2 * correlations[1 : derived.window].sum() == pytest.approx(
        derived.white_time, rel=0.03
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"of": "skew"}, "of must be"),
        ({"of": []}, "of must be"),
        ({"of": "variance", "method": "paper"}, "only at the mean"),
        ({"of": "variance", "segments": "linear"}, "only at the mean"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(buhda_dask.InputError, match=message):
        detect(noise(0, 50, 3), **options)


@pytest.mark.parametrize("of", ["variance", "correlation"])
def test_the_command_stores_and_plots(buhda, of):
    xr.DataArray(changing(of, 12), dims=("time", "region"), name="bold").to_netcdf("in.nc")
    ran = buhda(
        "segment", "in.nc", "--of", f"mean,{of}", "--n-states", 2, "-o", "r.nc", "--plot", "r.png"
    )
    assert of in ran.out, ran.err
    stored = buhda_dask.open_result("r.nc")
    assert stored.state.values.tolist() == [0, 1]
    assert stored.buhda.plot_map(0).get_ylabel() != "jump"
    assert len(stored.buhda.plot_similarity().patches) >= 2


@pytest.mark.parametrize("other", ["variance", "spectrum"])
def test_clear_steps_keep_their_dates_beside_another_kind(other):
    values = noise(5, 90, 3)
    values[30:60] += 9
    assert segment(values, of=["mean", other]).position.values.tolist() == [30, 60]


def test_a_sparse_change_of_the_mean_keeps_its_date_beside_the_variance():
    values = noise(0, 200, 20_000).astype("f4")
    values[90:, :2] += 4
    values[150:, 100:104] *= 6
    found = segment(values, of=["mean", "variance"]).position.values
    assert found[0] == segment(values).position.values[0]
    assert_allclose(found, [90, 150], atol=2)
