"""A quick, seeded subset of `benchmarks/accuracy.py`, and the noise model's corners."""

import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import buhda_dask
from benchmarks import accuracy, cases, noises
from buhda_dask._scenarios import SCENARIOS

from .helpers import half_slow, noise, positions, small_blocks, stepped


@pytest.mark.slow
def test_scenarios():
    right, index, covered = [], [], []
    for scenario in SCENARIOS:
        for seed in range(20):
            panel = buhda_dask.simulate(scenario, seed=seed)
            result, truth = panel.buhda.detect(), panel.attrs["positions"]
            right.append(result.sizes["change"] == len(truth))
            index.append(noises.adjusted_rand_index(result.position.values, truth, len(panel)))
            low, high = result.position_low.values, result.position_high.values
            covered += [((low <= k) & (k <= high)).any() for k in truth]
    assert np.mean(right) >= 0.94
    assert np.mean(index) >= 0.965
    assert np.mean(covered) >= 0.9


@pytest.mark.parametrize("name", half_slow(noises.NOISES))
def test_false_alarms(name):
    rng = np.random.default_rng(list(name.encode()))
    for p, runs, most in ((1, 12, 2), (50, 12, 2), (2500, 4, 1)):
        assert sum(bool(positions(noises.NOISES[name](rng, 200, p))) for _ in range(runs)) <= most


@pytest.mark.parametrize("name", half_slow(cases.QUIET))
def test_drift_and_unlike_series_raise_no_alarm(name):
    assert sum(accuracy.case_run(name, seed) for seed in range(4)) <= 1


@pytest.mark.parametrize("name", cases.CHANGING)
def test_crowded_and_masked_changes(name):
    assert np.mean([accuracy.case_run(name, seed) for seed in range(3)]) >= 0.8


@pytest.mark.parametrize(("n", "p", "step"), [(60, 2000, 0.1), (300, 500, 0.05), (1000, 200, 0.01)])
def test_a_step_among_faint_walks_is_found_alone(n, p, step):
    values = cases.faint_walks(np.random.default_rng(n), n, p, step)
    assert positions(values) == []
    values[n // 3 :, :3] += 4
    assert positions(values) == [n // 3]


def test_n_changes_gives_the_best_and_tells_which_are_significant():
    values = stepped()
    values[70:] += 1
    assert positions(values, n_changes=1) == [40]
    result = buhda_dask.detect(values, n_changes=5)
    assert result.sizes["change"] == 5
    assert result.position[result.strength > 3].values.tolist() == [40, 70]


@pytest.mark.filterwarnings("ignore:the data looks strongly seasonal")
def test_a_drift_is_no_change():
    assert positions(noise(0, 200, 100) + np.linspace(0, 9, 200)[:, None]) == []


def test_changed_holds_its_rate_among_unlike_series():
    false = []
    for seed in range(4):
        values = noise(seed, 200, 3000)
        values[:, 2700:] = noises.ar1(values[:, 2700:], 0.9)
        values[100:, :300] += 1.5
        changed = buhda_dask.detect(values, n_changes=1).changed.values[0]
        false.append(changed[300:].sum() / changed.sum())
    assert np.mean(false) <= 0.07


@pytest.mark.slow
def test_power():
    rng, exact = np.random.default_rng(0), 0
    for make in 2 * list(noises.NOISES.values()):
        found = positions(noises.with_three_changes(rng, make))
        exact += len(found) == 3 and np.abs(np.subtract(found, noises.THREE_CHANGES)).max() <= 3
    assert exact >= 23


@pytest.mark.slow
def test_frequent_changes():
    rng = np.random.default_rng(0)
    assert sum(len(positions(noises.with_frequent_changes(rng))) == 49 for _ in range(10)) >= 8


@pytest.mark.parametrize("seed", [7, 51, 77])
@pytest.mark.slow
def test_jumps_do_not_make_ramps_of_each_other(seed):
    found = positions(noises.with_frequent_changes(np.random.default_rng(seed)))
    np.testing.assert_allclose(found, noises.FREQUENT_CHANGES, atol=3)


@pytest.mark.parametrize("name", ["rain, 85% zeros", "lognormal"])
def test_a_cluster_of_outliers_is_no_pulse(name):
    make = noises.HARDER_NOISES[name]
    panels = [make(np.random.default_rng(seed), 200, 2500) for seed in range(18, 26)]
    assert sum(len(positions(panel)) > 0 for panel in panels) <= 1


@settings(max_examples=6)
@given(
    st.sampled_from(["Gaussian", "Poisson(3)", "gaps"]), st.integers(0, 99), st.integers(90, 900)
)
def test_chunking_does_not_matter(name, seed, width):
    values = noises.with_three_changes(np.random.default_rng(seed), noises.NOISES[name])
    whole = buhda_dask.detect(values)
    with small_blocks(values[:, :width].nbytes):
        chunked = buhda_dask.detect(da.from_array(values, (100, width)))
    assert chunked.position.values.tolist() == whole.position.values.tolist()
    # A tile's Gram matrix is summed in single floats.
    np.testing.assert_allclose(chunked.strength, whole.strength, rtol=1e-4)


def test_changed_controls_its_false_discoveries():
    false, found = [], []
    for seed in range(10):
        values = noise(seed, 120, 3000)
        values[60:, :300] += 1
        changed = buhda_dask.detect(values).changed.values[0]
        false.append(changed[300:].sum() / changed.sum())
        found.append(changed[:300].mean())
    assert np.mean(false) <= 0.05
    assert np.mean(found) >= 0.95


def test_spikes_are_not_changes_but_short_segments_can_be():
    values = noise(0, 200, 30)
    values[50, :5] += 50
    values[120:122] += 6
    assert positions(values) == []
    values[50] = 0
    assert positions(values, min_size=2) == [120, 122]


def test_max_changes_keeps_the_strongest():
    values = noise(0, 200, 30)
    for position, size in ((50, 1), (100, -5), (150, 3)):
        values[position:] += size
    assert [positions(values, max_changes=k) for k in (0, 1, 2, 9)] == [
        [],
        [100],
        [100, 150],
        [50, 100, 150],
    ]


@pytest.mark.parametrize("method", ["robust", "paper"])
def test_series_without_a_mad_are_used(method):
    steps = np.repeat([0, 5, 2], [32, 32, 36])
    assert positions(steps, method=method) == [32, 64]
    rates = np.repeat([0.05, 0.4], [64, 64])[:, None]
    result = buhda_dask.detect(np.random.default_rng(0).poisson(rates, (128, 60)), method=method)
    assert (result.status == 0).all()
    assert np.abs(result.position - 64).min() <= 2


@pytest.mark.parametrize(
    "convert",
    [
        lambda x: (x * 10 + 120).astype(np.uint8),
        lambda x: (x * 1000).astype(">i2"),
        lambda x: (x * 10).astype(np.int64) + 2**62,
        lambda x: (x * 0.1 + 1e4).astype(np.float32),
        lambda x: (x * 1e-30).astype(np.float32),
        lambda x: x * 1e100,
        lambda x: x.astype(np.float16),
        lambda x: x < 1,
    ],
)
def test_types_and_offsets_lose_nothing(convert):
    values = convert(-stepped() + 2)
    result = buhda_dask.detect(values, alpha=0.01)
    assert result.position.values.tolist() == [40]
    exact = values.astype(np.longdouble) - values[0].astype(np.longdouble)
    jump = (exact[40:].mean(axis=0) - exact[:40].mean(axis=0)).astype(float)
    np.testing.assert_allclose(result.jump[0], jump, rtol=1e-9)


@pytest.mark.parametrize("seed", [1, 18, 27, 47, 48])
def test_three_flipped_values_of_a_binary_series_are_no_jump_that_fades(seed):
    chances = np.where(np.arange(100) < 40, 0.16, 0.84)[:, None]
    assert positions(np.random.default_rng(seed).random((100, 20)) < chances) == [40]


@pytest.mark.parametrize("p", [1, 200])
def test_a_short_pulse_has_both_its_edges(p):
    for seed in range(5):
        values = noise(seed, 200, p)
        values[97:104, 0] += 7
        assert positions(values) == [97, 104]


@pytest.mark.parametrize("p", [1, 200])
def test_a_step_after_which_the_noise_is_ten_times_as_large(p):
    right = 0
    for seed in range(20):
        values = noise(seed, 200, p)
        values[140:, 0] = 50 + 10 * values[140:, 0]
        right += positions(values) == [140]
    assert right >= 18


def test_a_huge_step_does_not_hide_a_small_one():
    values = noise(0, 300, 3000).astype(np.float32)
    values[100:, :5] += 5000
    values[200:, :5] += 3
    assert positions(values) == [100, 200]


def test_empty_dates_are_counted_and_labelled():
    values = stepped()
    values[:3] = values[37:43] = np.nan
    row = buhda_dask.detect(values).buhda.table().iloc[0]
    assert (row.position, row.time_before, row.time_after) == (43, 36, 43)
    assert (row.position_low, row.position_high) == (37, 43)


def test_series_that_come_and_go_make_no_change():
    values = stepped(p=2000, size=1)
    values[10:30, :1000] = np.nan
    assert positions(values) == [40]


def test_a_step_on_each_of_35_years_with_gaps():
    rng = np.random.default_rng(0)
    values = cases.staircase(rng, noise(0, 41, 5000), range(4, 39), 50, 8)
    values[rng.random(values.shape) < 0.15] = np.nan
    assert positions(values) == list(range(4, 39))


def test_infinities_are_gaps():
    values, gaps = stepped(), stepped()
    values[5, 0], values[9, 1], gaps[5, 0], gaps[9, 1] = np.inf, -np.inf, np.nan, np.nan
    with pytest.warns(UserWarning, match="2 infinite values"):
        result = buhda_dask.detect(values)
    assert result.equals(buhda_dask.detect(gaps))


def test_given_thresholds_and_scale():
    values = stepped(size=1)
    assert positions(values, thresholds=(1e3, 1e3)) == []
    assert positions(values, thresholds=(10, 1e3)) == [40]
    assert positions(values, scale=20) == []
    result = buhda_dask.detect(values, scale=np.full(20, 1.0))
    assert result.position.values.tolist() == [40]
    assert (result.scale == 1).all()


def test_the_attributes_describe_the_noise():
    rng = np.random.default_rng(0)
    red = buhda_dask.detect(noises.NOISES["AR(1) 0.5"](rng, 400, 500)).attrs
    assert red["noise_lag1_autocorrelation"] == pytest.approx(0.5, abs=0.05)
    assert red["noise_effective_series"] == pytest.approx(500, rel=0.3)
    assert buhda_dask.detect(noises.field(rng, 400, 2500)).attrs["noise_effective_series"] < 200


@pytest.mark.parametrize("n", [4, 5, 7, 10, 17])
@pytest.mark.parametrize("method", ["robust", "paper"])
def test_short_panels(n, method):
    values = stepped(n=n, p=40, at=n // 2, size=50)
    found = positions(values, method=method, scale=1, min_size=2)
    assert found == [n // 2]
    assert all(0 < k < n for k in found + positions(values, method=method))


@pytest.mark.parametrize("wet", [0.05, 0.15, 0.3])
def test_zeros_do_not_shrink_the_noise_of_the_other_values(wet):
    rng = np.random.default_rng(0)
    panels = rng.exponential(1, (10, 200, 50)) * (rng.random((10, 200, 50)) < wet)
    results = [buhda_dask.detect(rain) for rain in panels]
    assert sum(result.sizes["change"] > 0 for result in results) <= 2
    assert results[0].scale.median() > 0.4 * panels.std()
    panels[0, 120:] = rng.exponential(1, (80, 50)) * (rng.random((80, 50)) < wet + 0.3)
    assert positions(panels[0]) == pytest.approx([120], abs=2)


@pytest.mark.parametrize(
    ("size", "moved", "width"), [(4, 96, 192), (1, 300, 3000), (0.5, 999, 999)]
)
@pytest.mark.parametrize("trend", [1, 2])
def test_a_trend_neither_moves_nor_echoes_nor_inflates_a_step(size, moved, width, trend):
    for position in (30, 45):
        values = noise(position, 60, width) + np.linspace(0, 2, 60)[:, None] * noise(1, 1, width)
        values[position:, :moved] += size
        result = buhda_dask.detect(values, trend=trend)
        assert result.position.values.tolist() == [position]
        assert result.jump[0, :moved].mean() == pytest.approx(size, rel=0.15)


@pytest.mark.parametrize("slope", [0.7, 2, 5, -12])
@pytest.mark.parametrize("missing", [0, 0.3])
def test_a_steep_line_has_no_false_ends(slope, missing):
    steps = np.arange(100)[:, None]
    values = np.where(
        np.random.default_rng(0).random((100, 400)) < missing, np.nan, noise(1, 100, 400)
    )
    assert positions(values + slope * steps, segments="linear") == []
    assert positions(
        values + slope * (steps - 60).clip(0) + np.sign(slope) * 3 * (steps >= 60),
        segments="linear",
    ) == [60]


@pytest.mark.parametrize("draw", [("poisson", 0.3), ("binomial", 1, 0.2)])
@pytest.mark.slow
def test_sparse_counts_raise_few_alarms(draw):
    rng, (law, *parameters) = np.random.default_rng(0), draw
    panels = getattr(rng, law)(*parameters, (60, 200, 100))
    assert np.mean([bool(positions(panel)) for panel in panels]) <= 0.1


def test_an_empty_answer_names_its_best_candidate(buhda, tmp_path):
    values = noise(0, 100, 3) + 0.5 * (np.arange(100) >= 60)[:, None] * [1, 0, 0]
    result, best = buhda_dask.detect(values), buhda_dask.detect(values, n_changes=1)
    assert result.sizes["change"] == 0
    assert result.attrs["candidate_position"] == best.position.item()
    assert result.attrs["candidate_strength"] == pytest.approx(best.strength.item())
    assert "candidate_position" not in best.attrs
    assert "segment" in best.attrs["advice"]
    np.savetxt(tmp_path / "quiet.csv", values, delimiter=",", header="a,b,c", comments="")
    ran = buhda("detect", tmp_path / "quiet.csv")
    assert ran.out == "no changes found\n"
    assert f"position {best.position.item()}, with strength" in ran.err
    assert "--each" in ran.err
