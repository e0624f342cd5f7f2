import json

import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import buhda_dask
from buhda_dask.paper.thresholds import shortcut_thresholds, simulated_thresholds

from .helpers import noise, positions, small_blocks, stepped
from .reference import Reference, cusums, scaled


def cases(shared):
    arrays = np.load(shared / "cases/paper_method.npz")
    listed = json.loads((shared / "cases/paper_method.json").read_text())
    assert len(listed) == 24
    for name, case in listed.items():
        yield arrays[name].astype(np.float64), case["options"], case["positions"]


def test_cases_in_memory_and_chunked(shared):
    for values, options, expected in cases(shared):
        assert positions(values, method="paper", **options) == expected
        with small_blocks("8kB"):
            assert positions(da.from_array(values, (50, 3)), method="paper", **options) == expected


@pytest.mark.slow
def test_cases_on_a_cluster(shared, client):
    for values, options, expected in cases(shared):
        with small_blocks(values.nbytes // 3):
            chunked = da.from_array(values, (-1, max(values.shape[1] // 3, 1)))
            assert positions(chunked, method="paper", **options) == expected


def test_the_reference_agrees_with_the_cases(shared):
    for values, options, expected in list(cases(shared))[::3]:
        assert Reference(values, **options).positions == expected


@st.composite
def problems(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    n, p = draw(st.integers(8, 70)), draw(st.integers(1, 12))
    values = rng.standard_normal((n, p))
    for position in rng.integers(1, n, 3):
        values[position:] += 2 * rng.standard_normal(p) * (rng.random(p) < 0.6)
    kind = draw(st.sampled_from(["real", "ties", "gaps"]))
    if kind == "ties":
        values = np.round(values).astype(np.int16)
        values[:2] = [[0], [3]]
    elif kind == "gaps":
        values[4:][rng.random((n - 4, p)) < 0.25] = np.nan
    options = {
        "thresholds": (p**0.5 + 1.5137, 2.7137),
        "norm": draw(st.sampled_from(["both", "l2", "linf"])),
        "rho": draw(st.sampled_from([0.05, 0.3, 0.9])),
        "c_pm": draw(st.sampled_from([1, 2, 10])),
        "postprocess": draw(st.integers(0, 2)),
    }
    return values, options, rng


@given(problems(), st.integers(3, 70), st.integers(1, 12))
def test_any_chunking_gives_the_reference(problem, rows, columns):
    values, options, _ = problem
    with small_blocks(8 * len(values) * columns):
        found = positions(da.from_array(values, (rows, columns)), method="paper", **options)
    assert found == Reference(values, **options).positions


@given(problems())
def test_order_shift_and_scale_of_series_do_not_matter(problem):
    values, options, rng = problem
    p = values.shape[1]
    moved = values[:, rng.permutation(p)] * rng.choice([-8, 0.125, 3], p) + rng.integers(-99, 99, p)
    assert positions(moved, method="paper", **options) == Reference(values, **options).positions


def test_the_tree_is_an_orthonormal_transform():
    values = stepped(p=7)
    tree = buhda_dask.detect(values, method="paper").buhda.tree()
    x = scaled(values)
    assert np.sum(tree.l2**2) == pytest.approx(np.sum((x - x.mean(axis=0)) ** 2), rel=1e-10)
    for u, v, w, _, linf in tree.itertuples(index=False):
        assert linf == pytest.approx(np.abs(cusums(x, u, v, w)).max())


def test_kinds_and_statistics():
    values = noise(1, 128, 400)
    values[32:] += 0.3
    values[64:, 0] += 2
    values[96:] += 3
    table = buhda_dask.detect(values, method="paper").buhda.table()
    assert table.kind.tolist() == ["l2", "linf", "both"]
    assert table.l2[1] == pytest.approx(np.linalg.norm(cusums(scaled(values), *table.position)))


@pytest.mark.parametrize(("n", "p"), [(40, 4000), (200, 1000)])
def test_the_threshold_shortcut_matches_the_simulation(n, p):
    simulated = np.mean(
        [simulated_thresholds(n, p, 0.05, False, seed) for seed in range(3)], axis=0
    )
    l2, linf = shortcut_thresholds(n, p, 0.05, False, 0)
    assert l2 == pytest.approx(simulated[0], rel=0.01)
    assert linf == pytest.approx(simulated[1], rel=0.12)


def test_the_shortcut_carries_the_error_of_the_mad():
    panels = (buhda_dask.simulate(shape=(100, 100_000), changes=[], seed=seed) for seed in range(6))
    assert sum(bool(positions(panel, method="paper")) for panel in panels) <= 2


def test_the_seed_decides_the_thresholds():
    def thresholds(seed):
        return buhda_dask.detect(stepped(), method="paper", seed=seed).attrs["thresholds"]

    assert thresholds(1) == thresholds(1) != thresholds(2)


def scores(values, k):
    standard = (values - values.mean(axis=0)) / values.std(axis=0)
    return np.linalg.svd(standard, full_matrices=False)[0][:, :k] * np.sqrt(len(values) - 1)


@pytest.mark.parametrize(("n", "p", "gathered"), [(120, 9, 2**23), (60, 900, 2**23), (4200, 6, 10)])
def test_components_by_each_route(n, p, gathered, monkeypatch):
    monkeypatch.setattr("buhda_dask.pipeline.components.GATHERED_VALUES", gathered)
    values = stepped(n=n, p=p, at=32) * np.arange(1, p + 1)
    expected = buhda_dask.detect(scores(values, 3), method="paper", scale=1)
    with small_blocks():
        found = buhda_dask.detect(da.from_array(values, (50, 4 + p // 9)), method="paper", pca=3)
    assert found.position.values.tolist() == expected.position.values.tolist() != []
    np.testing.assert_allclose(found.l2, expected.l2)
    assert found.jump.shape == (found.sizes["change"], p)


def test_components_are_refused_when_both_sides_are_large():
    with pytest.raises(ValueError, match="pca needs at most 4,096 steps or"):
        buhda_dask.detect(da.zeros((10**5, 10**5)), pca=True)


def test_components_fill_no_gap():
    values = stepped(n=120, at=80, size=3)
    values[20:40, :10] = np.nan
    with pytest.warns(UserWarning, match="20 of 120"):
        assert positions(values, pca=True) == [80]
    values[40:100, 0] = np.nan
    with pytest.raises(ValueError, match="80 of 120 have some"):
        positions(values, pca=True)
