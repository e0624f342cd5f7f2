"""`segment`: its optimum, its count, and its outputs."""

import itertools
from pathlib import Path

import nibabel
import numpy as np
import pandas as pd
import pytest
import ruptures
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import buhda_dask
from benchmarks import cases, noises
from benchmarks.stores import most_reads, opened
from buhda_dask import segment
from buhda_dask.epochs.states import merges_of

from .helpers import CHANGES, noise, small_blocks, stepped


def cuts(data, **options):
    return segment(data, **options).position.values.tolist()


def standardised(values):
    return (values - np.nanmean(values, 0)) / np.sqrt(
        np.nanvar(values, 0) * np.isfinite(values).sum(0)
    )


def left(values, positions, degree=0):
    """The share of the variation that is left."""
    total = 0.0
    for part in np.split(standardised(values), positions):
        for series in part.T:
            at = np.flatnonzero(np.isfinite(series))
            if len(at) > degree + 1:
                total += np.sum(
                    (series[at] - np.polyval(np.polyfit(at, series[at], degree), at)) ** 2
                )
    return total / values.shape[1]


@settings(max_examples=8)
@given(st.integers(0, 99), st.sampled_from([(0, 0), (0, 0.2), (1, 0)]))
def test_the_best_two_changes_by_brute_force(seed, case):
    degree, missing = case
    values = noise(seed, 24, 2).cumsum(0) * [1, 1000]
    gaps = np.random.default_rng(seed).random(values.shape) < missing
    values[gaps & ~gaps.all(axis=1, keepdims=True)] = np.nan
    result = segment(values, n_changes=2, segments=["constant", "linear"][degree], season=None)
    pairs = [p for p in itertools.combinations(range(4, 21), 2) if p[1] - p[0] >= 4]
    found, best = result.position.values, min(left(values, p, degree) for p in pairs)
    assert left(values, found, degree) == pytest.approx(best, rel=1e-4)
    assert_allclose(result.explained[0], left(values, found[1:], degree) - best, atol=1e-4)


def test_the_path_is_that_of_dynp():
    values = noise(0, 90, 3).cumsum(0)
    path = segment(values, segments="constant").buhda.path()
    peer = ruptures.Dynp(min_size=4, jump=1).fit(standardised(values))
    for count in (1, 3, 6):
        assert path.positions[count] == peer.predict(count)[:-1]
        assert path.explained[count] == pytest.approx(
            1 - left(values, path.positions[count]), abs=1e-5
        )


def test_a_long_panel_is_within_a_hundredth_of_the_best():
    values = noise(0, 3000, 2).cumsum(0)
    best = ruptures.KernelCPD(min_size=4).fit(standardised(values)).predict(8)[:-1]
    assert left(values, cuts(values, n_changes=8, segments="constant")) <= 1.01 * left(values, best)


def test_a_walk_is_cut_but_not_called_significant():
    values = noise(3, 300, 1).cumsum(0)
    values[200:] += 25
    result = segment(values, segments="constant")
    assert result.position[result.significant].values.tolist() == [200]
    assert segment(values, n_changes=5).significant.sum() == 1
    quiet = buhda_dask.detect(noise(3, 300, 1).cumsum(0))
    assert "segment" in quiet.attrs["advice"]
    assert "detect" in segment(noise(3, 300, 1).cumsum(0)).attrs["advice"]


@pytest.mark.parametrize(("n", "p"), [(20, 1), (20, 5), (60, 3000), (300, 2)])
def test_white_noise_is_one_epoch(n, p):
    assert sum(bool(cuts(noise(seed, n, p))) for seed in range(20)) <= 3


def test_a_change_in_a_few_of_many_is_not_lost():
    values = noise(0, 120, 5000)
    values[40:, :2] += 4
    values[80:] += 1
    assert cuts(values) == [40, 80]


def test_units_offsets_and_order_change_nothing():
    values = noise(0, 200, 12).cumsum(0) + 3 * noise(1, 200, 12)
    other = (values * 10.0 ** np.arange(-6, 6) + 1e3 * np.arange(12))[:, ::-1]
    assert cuts(other) == cuts(values) != []


def test_lines_and_the_season_are_chosen():
    steps = np.arange(240)
    values = 0.2 * abs(steps - 100) + 4 * np.sin(steps * np.pi / 6) + 0.5 * noise(0, 240)
    result = segment(pd.Series(values, pd.date_range("2000", periods=240, freq="MS")))
    assert (result.attrs["segments"], result.attrs["season"]) == ("linear", "year")
    assert result.position.values.tolist() == [pytest.approx(100, abs=3)]


@pytest.mark.parametrize(("length", "p"), [(20, 1), (10, 20)])
def test_blocks_are_no_season_and_have_two_states(length, p):
    result = segment(4 * (np.arange(240) // length % 2)[:, None] + noise(0, 240, p))
    assert (result.attrs["segments"], result.attrs["season"]) == ("constant", "none")
    assert_allclose(result.position, range(length, 240, length), atol=1)
    assert result.state.values.tolist() == [0, 1] * (120 // length)


def test_states_recur_and_can_be_counted():
    order = np.array([0, 1, 2, 0, 3, 1, 0, 2])
    values = 0.6 * noise(1, 4, 100)[order.repeat(20)] + noises.ar1(noise(0, 160, 100), 0.4)
    result = segment(values)
    assert result.state.values.tolist() == order.tolist()
    assert result.buhda.table().state.tolist() == order[1:].tolist()
    assert len(set(segment(values, n_states=2).state.values)) == 2


def test_merges_lose_what_the_sums_of_squares_say():
    values, edges = noise(0, 60, 3), np.array([0, 7, 20, 24, 41, 50, 60])
    merges = merges_of(values, edges, np.ones(5, bool))

    def left_by(states):
        labels = states.repeat(np.diff(edges))
        return sum(values[labels == k].var(0).sum() * (labels == k).sum() for k in set(labels))

    assert_allclose(merges.losses, [left_by(s) - left_by(np.arange(6)) for s in merges.states])
    assert np.diff(merges.states, axis=1).all()


@pytest.mark.slow
def test_smooth_events_are_counted_and_volatile_returns_are_not():
    rng = np.random.default_rng(1)
    values, truth = cases.smooth_events(rng)
    assert cases.f1(cuts(values), truth, 3) >= 0.8
    loudness = np.where(abs(np.arange(3000) - 1750) < 250, 3, 1)[:, None]
    panels = loudness * (rng.standard_t(5, (5, 3000, 1)) + rng.standard_t(5, (5, 3000, 20)))
    results, returns = list(map(segment, panels)), panels[0]
    assert np.mean([result.sizes["change"] for result in results]) <= 2
    assert all('of="variance"' in result.attrs["advice"] for result in results)
    assert_allclose(cuts(returns, of="variance"), [1500, 2000], atol=10)


def test_too_many_cuts_are_refused_at_once():
    with pytest.raises(ValueError, match="at most 500"):
        segment(noise(0, 20_000, 3), n_changes=2000)


@pytest.mark.parametrize(("freq", "period"), [("16D", "year"), ("h", "1D")])
def test_a_season_that_is_found_takes_no_second_read(tmp_path, freq, period):
    times = pd.date_range("2000", periods=150, freq=freq)
    wave = np.sin(2 * np.pi * np.arange(150) / (365.25 / 16 if period == "year" else 24))
    values = 5 * wave[:, None] + stepped(n=150, p=400, at=80, size=1)
    values[noise(1, 150, 400) > 1] = np.nan
    log, path = str(tmp_path / "reads.log"), str(tmp_path / "values.zarr")
    panel = xr.DataArray(values, {"time": times}, ("time", "series"), "values")
    panel.chunk(series=100).to_zarr(path, consolidated=False)
    result = opened(path, log).buhda.segment()
    assert (result.attrs["season"], result.position.values.tolist()) == (period, [80])
    assert most_reads(log) == 1


def test_runs_confounds_masks_and_groups():
    motion = noise(1, 100, 1).cumsum(0)
    values = stepped(size=4) + 50 * (np.arange(100) >= 70)[:, None] + 3 * motion
    values[20:, 0] += 99
    options = {"runs": np.arange(100) >= 70, "confounds": motion, "mask": np.arange(20) > 0}
    assert cuts(values, **options) == cuts(values, n_changes=1, **options) == [40]
    groups = segment(np.hstack([stepped(at=30), stepped(1, at=60)]), by={"series": 20})
    assert groups.buhda.table()[["position", "significant"]].values.tolist() == [[30, 1], [60, 1]]


def test_one_read_on_a_cluster(cube, store, client, tmp_path):
    log, path = str(tmp_path / "reads.log"), str(tmp_path / "values.zarr")
    cube.rename("values").chunk(y=12).to_zarr(path, consolidated=False)
    with small_blocks():
        result = opened(path, log).buhda.segment()
    assert (result.position.values.tolist(), most_reads(log)) == (CHANGES, 1)
    assert_allclose(result.explained, cube.buhda.segment().explained, rtol=1e-5)
    assert buhda_dask.submit(store, task="segment").result().significant.all()


def test_the_command_stores_resumes_and_plots(buhda):
    pd.DataFrame(stepped()).add_prefix("s").to_csv("in.csv", index=False)
    for name in ("r.nc", "r.zarr"):
        ran = buhda("segment", "in.csv", "-o", name, "--plot", "r.png", "--checkpoint", "kept")
        assert "explained" in ran.out, ran.err
        assert buhda_dask.open_result(name).buhda.path().positions[1] == [40]
    buhda("detect", "in.csv", "--checkpoint", "kept").refused("task")


def test_events(buhda):
    scan = nibabel.Nifti1Image(stepped().T.reshape(5, 4, 1, 100).astype("f4"), np.eye(4))
    scan.header.set_zooms((1, 1, 1, 2.5))
    scan.header.set_xyzt_units("mm", "sec")
    nibabel.save(scan, "bold.nii")
    assert buhda("segment", "bold.nii", "-o", "a.tsv").code == 0
    assert Path("a.tsv").read_text() == (
        "onset\tduration\ttrial_type\n0.0\t100.0\tstate_0\n100.0\t150.0\tstate_1\n"
    )
    xr.DataArray(stepped(), dims=("time", "region"), name="bold").to_netcdf("in.nc")
    buhda("detect", "in.nc", "-o", "b.tsv").refused("--tr")
    assert buhda("detect", "in.nc", "-o", "b.tsv", "--tr", "2.5").code == 0
    assert Path("b.tsv").read_text() == (
        "onset\tduration\ttrial_type\n0.0\t100.0\tepoch_1\n100.0\t150.0\tepoch_2\n"
    )


@pytest.mark.parametrize("memory", [0.1, 0.3])
def test_a_wide_panel_of_smooth_noise_is_not_cut_to_pieces(memory):
    values = lfilter([1], [1, -memory], noise(0, 220, 2000), axis=0)[20:]
    assert len(buhda_dask.segment(values).position) <= 1
