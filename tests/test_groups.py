import numpy as np
import pytest
import xarray as xr

from .helpers import noise, positions, small_blocks


@pytest.fixture
def scene():
    """Each quarter changes at its own times, strongly and barely."""
    values = noise(0, 90, 20, 30)
    for k, (y, x) in enumerate(np.ndindex(2, 2)):
        quarter = values[:, 10 * y : 10 * y + 10, 15 * x : 15 * x + 15]
        quarter[20 + 5 * k :] += 2
        quarter[70 - k :] += 0.08 * k
    return xr.DataArray(values, dims=("time", "y", "x"))


def of_group(result, group):
    return result.position.values[result.group.values == group].tolist()


@pytest.mark.parametrize("method", ["robust", "paper"])
@pytest.mark.parametrize("block", ["10MB", "70kB", "6kB"], ids=["inside", "crossing", "large"])
def test_tiles_equal_separate_calls(scene, block, method):
    with small_blocks(block):
        result = scene.chunk(time=40, y=7, x=4).buhda.detect(by={"y": 10, "x": 16}, method=method)
    result, fitted = result.compute(), result.buhda.fitted().compute()
    for group, (y, x) in enumerate([(0, 0), (0, 16), (10, 0), (10, 16)]):
        tile = {"y": slice(y, y + 10), "x": slice(x, x + 16)}
        alone = scene[tile].buhda.detect(method=method)
        assert of_group(result, group) == alone.position.values.tolist() != []
        np.testing.assert_allclose(result.jump[tile][: len(alone.jump)], alone.jump)
        np.testing.assert_array_equal(result.changed[tile][: len(alone.jump)], alone.changed)
        np.testing.assert_allclose(fitted[tile], alone.buhda.fitted())
        rows = result.buhda.table().query(f"group == {group}")
        assert set(zip(rows.start_y, rows.start_x, strict=True)) == {(y, x)}


@pytest.mark.parametrize("lazy", [False, True])
def test_labels_equal_masked_calls(scene, lazy):
    labels = xr.DataArray(
        np.add.outer(np.arange(20) // 10 * 7.0, np.arange(30) % 2), dims=("y", "x")
    )
    labels[:3] = np.nan
    with small_blocks("50kB"):
        result = scene.chunk(y=6).buhda.detect(by=labels.chunk(9) if lazy else labels)
    assert result.region.values.tolist() == [0, 1, 7, 8]
    for label in result.region.values:
        assert of_group(result, label) == positions(scene, mask=labels == label) != []
    assert (result.status[:3] == 1).all()
    assert (result.series_region[:3] == -1).all()


def test_subjects_larger_than_the_sample_equal_separate_calls(client):
    values = noise(1, 60, 2, 5000)
    values[30:, 0] += 0.1
    values[15:, 1, :9] += 2
    panel = xr.DataArray(values, {"subject": ["=a", "b"]}, ("time", "subject", "voxel"))
    with small_blocks("200kB"):
        result = panel.chunk(voxel=200).buhda.detect(by="subject")
    for subject in ("=a", "b"):
        alone = panel.sel(subject=subject).buhda.detect()
        assert of_group(result, subject) == alone.position.values.tolist() != []
        np.testing.assert_allclose(
            result.strength[result.group.values == subject], alone.strength, 1e-6
        )


def test_crossing_tiles_on_a_cluster(scene, client):
    with small_blocks("70kB"):
        result = scene.chunk(y=7, x=7).buhda.detect(by={"y": 10, "x": 5})
    xr.testing.assert_allclose(result.compute(), scene.buhda.detect(by={"y": 10, "x": 5}))


def test_maps_do_not_grow_with_the_total_of_changes(scene):
    result = scene.buhda.detect(by={"y": 5, "x": 5})
    assert result.sizes["change"] >= 24
    assert len(result.jump) == result.buhda.table().groupby("group").size().max() <= 3


def test_empty_and_masked_groups(scene):
    scene[:, :10, :15] = np.nan
    result = scene.buhda.detect(by={"y": 10, "x": 15}, mask=scene.y < 10, pca=2)
    assert set(result.group.values) == {1}
    assert result.region_series_used.values.tolist() == [0, 150, 0, 0]
