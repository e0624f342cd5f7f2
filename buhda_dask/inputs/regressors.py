"""The design: harmonics of the season, a polynomial trend and the confounds, as columns."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._errors import InputError, warn
from .elapsed import elapsed_of
from .options import Options
from .panel import Panel
from .seasons import season_columns


def design_of(
    panel: Panel, options: Options, joins: tuple[int, ...], confounds: np.ndarray
) -> np.ndarray | None:
    """Orthogonal columns with a mean square of 1, or None if nothing is to be fitted."""
    n_steps, parts = len(panel.labels), []
    if options.trend + 4 > n_steps:
        raise InputError(f"a trend of degree {options.trend} is too high for {n_steps} steps")
    parts += season_columns(panel, options.periods)
    for start, stop in itertools.pairwise((0, *joins, n_steps)) if options.trend or joins else ():
        # A first run's level is the series' own, and so is its slope where segments have one.
        lowest = 0 if start else 1 + options.has_slopes * (not joins)
        time = elapsed_of(panel)[start:stop]
        unit = 2 * (time - time[0]) / (np.ptp(time) or 1) - 1
        columns = np.zeros((n_steps, options.trend + 1))
        columns[start:stop] = np.polynomial.legendre.legvander(unit, options.trend)
        parts.append(_centred(columns[:, lowest:]))
    parts.append(_centred(confounds))
    if not (n_columns := sum(part.shape[1] for part in parts)):
        return None
    basis, weights, _ = np.linalg.svd(np.hstack(parts), full_matrices=False)
    design = basis[:, weights > 1e-7 * weights[0]] * np.sqrt(n_steps)
    if 2 * design.shape[1] + 4 > n_steps:
        raise InputError(
            f"season, trend and confounds make {n_columns} regressors, too many for "
            f"{n_steps} steps: use at most {n_steps // 2 - 2}"
        )
    return np.ascontiguousarray(design)


def joins_of(panel: Panel, runs: Any) -> tuple[int, ...]:
    """The first step of each run but the first."""
    if runs is None:
        is_scan = {"nifti_affine", "cifti_header", "gifti"} & panel.array.attrs.keys()
        if is_scan and "run" in panel.array.coords and len(set(panel.array["run"].values.flat)) > 1:
            warn('several scans were joined, and joins pass for changes: use --runs (runs="run")')
        return ()
    if isinstance(runs, str):
        if runs not in panel.array.coords:
            raise InputError(f"runs names no coordinate: {runs!r}. Give one, or a label a step")
        runs = panel.array[runs]
    labels = np.asarray(runs)
    if labels.shape != panel.labels.shape or pd.isna(labels).any():
        raise InputError(f"runs needs a label for each of the {len(panel.labels)} steps")
    return tuple((np.flatnonzero(labels[1:] != labels[:-1]) + 1).tolist())


def _centred(columns: np.ndarray) -> np.ndarray:
    """Standardised, without the constant columns."""
    varying = columns[:, np.ptp(columns, axis=0) > 0]
    return (varying - varying.mean(axis=0)) / varying.std(axis=0)


def confounds_of(given: Any, panel: Panel, joins: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The columns to fit, and the steps that have a 0/1 column to themselves.

    A list with a table for each run is fitted run by run.
    """
    n_steps, edges = len(panel.labels), (0, *joins, len(panel.labels))
    if given is None:
        return np.empty((n_steps, 0)), np.empty(0, int)
    if not (joins and isinstance(given, list | tuple) and len(given) == len(edges) - 1):
        given, edges = [given], (0, n_steps)
    blocks, single_steps = [], []
    for table, (start, stop) in zip(given, itertools.pairwise(edges), strict=True):
        values = _confounds(table, replace(panel, array=panel.array[start:stop]))
        is_single = ((values == 1).sum(axis=0) == 1) & ((values != 0).sum(axis=0) == 1)
        single_steps.append(start + values[:, is_single].argmax(axis=0))
        blocks.append(_centred(values[:, ~is_single]))
    columns = np.zeros((n_steps, sum(block.shape[1] for block in blocks)))
    first = 0
    for start, block in zip(edges, blocks, strict=False):
        columns[start : start + len(block), first : first + block.shape[1]] = block
        first += block.shape[1]
    return columns, np.concatenate(single_steps)


def _confounds(confounds: Any, panel: Panel) -> np.ndarray:
    if isinstance(confounds, xr.Dataset):
        confounds = confounds.to_dataarray()
    if isinstance(confounds, xr.DataArray) and panel.dim in confounds.dims:
        confounds = confounds.transpose(panel.dim, ...)
    try:
        index = confounds.to_pandas().index if isinstance(confounds, xr.DataArray) else None
        if isinstance(confounds, pd.DataFrame | pd.Series):
            index, confounds = confounds.index, confounds.to_numpy(np.float64, na_value=np.nan)
        values = np.array(confounds, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError("confounds must be a (time, k) array or table of numbers") from error
    n_steps = len(panel.labels)
    if values.ndim not in (1, 2) or len(values) != n_steps:
        raise InputError(
            f"confounds has the shape {values.shape}: it needs one row for each of {n_steps} steps"
        )
    dated = isinstance(index, pd.DatetimeIndex) and panel.labels.dtype.kind == "M"
    if dated and index is not None and (index.values != panel.labels).any():
        raise InputError("confounds has other dates than the data: reindex it to the data's")
    if np.isinf(values).any():
        raise InputError("confounds holds infinities: replace them, or mark them as NaN")
    values = values.reshape(n_steps, -1)
    values = values[:, ~np.isnan(values).all(axis=0)]
    # A derivative has no first value. Its mean there leaves that step uncorrected.
    return np.where(np.isnan(values), np.nanmean(values, axis=0), values)
