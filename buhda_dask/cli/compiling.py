"""`buhda compile`: each call once on a small panel, which leaves its kernels in the cache."""

import itertools
import warnings

import numpy as np
import pandas as pd
import xarray as xr

from .. import detect, detect_each, monitor, segment
from .._errors import InputError
from .._jit import CANNOT_CACHE, cache_folder
from .._tuning import SAMPLE_SERIES
from ..kernels.raw import Raw
from ..model.gaps import without_disguised_gaps
from ..summary.survey import digest

_STEPS = 48


def compile_kernels() -> None:
    """Run every call on each type and width of panel that has kernels of its own."""
    if (folder := cache_folder()) is None:
        raise InputError(CANNOT_CACHE)
    noise = np.random.default_rng(0).standard_normal((_STEPS, SAMPLE_SERIES + 32))
    noise[_STEPS // 2 :, ::2] += 6
    time = {"time": pd.date_range("2000", periods=_STEPS, freq="MS")}
    with warnings.catch_warnings(action="ignore"):
        for dtype, width, is_lazy in itertools.product(("f4", "f8"), (1, 8, None), (False, True)):
            panel = xr.DataArray(noise[:, :width].astype(dtype), time, ("time", "series"))
            panel = panel.chunk(series=1040) if is_lazy else panel
            for values in (panel, panel.where(noise[::-1, :width] > -1.5)):
                for options in (
                    {},
                    {"season": "year"},
                    {"segments": "linear"},
                    {"method": "paper"},
                ):
                    detect(values, progress=False, **options).compute()  # type: ignore[arg-type]
                segment(values, progress=False)
            detect_each(values, season="year", progress=False).compute()
            monitor(values[:-2], season="year", progress=False).buhda.update(values[-2:]).compute()
        bands = xr.concat([values, values.roll(time=1)], "band")[..., :8]
        detect_each(bands, bands="band", progress=False).compute()
    noise[5] = -9999
    for dtype in ("f4", "f8"):  # what only checkpoints and fill values need
        digest(Raw(noise.astype(dtype)), np.arange(noise.shape[1]))
        without_disguised_gaps(noise.astype(dtype), np.arange(_STEPS, dtype=float))
    print(f"the kernels for this kind of processor are in {folder}")
