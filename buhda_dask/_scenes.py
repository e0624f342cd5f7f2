"""Simulated scenes as users have them: a forest seen by a satellite, and a block design in fMRI."""

import numpy as np
import xarray as xr
from scipy import ndimage

FOREST_SHAPE = (184, 96, 96)
BLOCKS_SHAPE = (160, 24, 28, 6)

_PIXELS_A_CLEARING = 350
_BLOCK = 16  # volumes


def _smooth(rng: np.random.Generator, shape: tuple[int, ...], width: float) -> np.ndarray:
    """Gaussian noise that is correlated over `width` pixels."""
    noise = ndimage.gaussian_filter(rng.standard_normal(shape), width, axes=(-2, -1))
    return np.asarray(noise / noise.std())


def _autoregressive(innovations: np.ndarray, memory: float) -> np.ndarray:
    from scipy.signal import lfilter  # a third of the package's import time, and seldom needed

    return np.asarray(lfilter([1], [1, -memory], innovations, axis=0))


def forest(rng: np.random.Generator, shape: tuple[int, ...]) -> xr.DataArray:
    """NDVI every 16 days. Square stands are felled, each on its own date, and then regrow."""
    n_steps, height, width = shape
    time = np.datetime64("2016-01-01", "s") + np.arange(n_steps) * np.timedelta64(16, "D")
    years = np.arange(n_steps)[:, None, None] * 16 / 365.25
    summer = -np.cos(2 * np.pi * years) * (0.1 + 0.02 * _smooth(rng, shape[1:], 8))
    weather = _autoregressive(0.8 * _smooth(rng, shape, 10), 0.6)
    ndvi = 0.7 + 0.04 * _smooth(rng, shape[1:], 5) + summer + 0.01 * weather
    ndvi += 0.025 * rng.standard_normal(shape)

    felled = np.full((height, width), -1)
    for _ in range(max(height * width // _PIXELS_A_CLEARING, 1)):
        top = rng.integers(height)
        left = rng.integers(width)
        side = rng.integers(3, 10)
        stand = felled[top : top + side, left : left + side]
        stand[stand < 0] = rng.integers(n_steps // 5, n_steps * 9 // 10)
    since = (np.arange(n_steps)[:, None, None] - felled) * 16 / 365.25
    loss = (0.28 + 0.04 * _smooth(rng, shape[1:], 4)) * np.exp(-np.maximum(since, 0) / 4)
    ndvi -= np.where((felled >= 0) & (since >= 0), loss, 0)

    cloud = _smooth(rng, shape, 12) + rng.standard_normal((n_steps, 1, 1))
    ndvi -= 0.25 * (cloud > 0.95)  # the fringe that a cloud mask misses
    ndvi[cloud > 1] = np.nan
    coords = {"time": time, "y": 30.0 * np.arange(height)[::-1], "x": 30.0 * np.arange(width)}
    attrs = {"positions": np.unique(felled[felled >= 0]).tolist()}
    cube = xr.DataArray(ndvi, coords, ("time", "y", "x"), "ndvi", attrs)
    return cube.assign_coords(true_position=(("y", "x"), felled))


def blocks(rng: np.random.Generator, shape: tuple[int, ...]) -> xr.DataArray:
    """A scan every 2 s, with drift. One region is 3% brighter in every other block."""
    n_steps, *grid = shape
    axes = np.meshgrid(*(np.linspace(-1, 1, size) for size in grid), indexing="ij")
    active = (axes[0] - 0.3) ** 2 + (axes[1] + 0.4) ** 2 + axes[2] ** 2 / 8 < 0.1
    steps = np.arange(n_steps).reshape(-1, 1, 1, 1)
    noise = _autoregressive(rng.standard_normal(shape), 0.3)
    drift = rng.standard_normal(grid) * steps / n_steps
    values = 1000 + 10 * (noise + drift) + 30 * active * (steps // _BLOCK % 2)
    attrs = {
        "positions": list(range(_BLOCK, n_steps - 3, _BLOCK)),
        "nifti_affine": np.diag([3.0, 3, 3, 1]).ravel().tolist(),
        "nifti_codes": [2, 0],
        "nifti_units": "mm",
    }
    coords = {"time": ("time", 2.0 * np.arange(n_steps), {"units": "s"})}
    scan = xr.DataArray(values, coords, ("time", "x", "y", "z"), "bold", attrs)
    return scan.assign_coords(active=(("x", "y", "z"), active))


SCENES = {"forest": (forest, FOREST_SHAPE), "blocks": (blocks, BLOCKS_SHAPE)}
