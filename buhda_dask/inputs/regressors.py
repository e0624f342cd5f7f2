"""The design: harmonics of the season, a polynomial trend and the confounds, as columns."""

import datetime
import itertools
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._errors import InputError, warn
from ..kernels.sample import Survey
from . import times
from .options import Options, is_number
from .panel import Panel

_HARMONICS = 3
_DAY = 86_400.0
_YEAR_DAYS = {"360_day": 360, "noleap": 365, "all_leap": 366, "julian": 365.25}
_SPANS = {"day": "1D", "week": "7D", "hour": "1h"}
_SECONDS = ("s", "sec", "second", "seconds")
_STRONGLY_SEASONAL = 0.35  # of a usual series' variance
_INSPECTED_SERIES = 64


def design_of(
    panel: Panel, options: Options, joins: tuple[int, ...], confounds: np.ndarray
) -> np.ndarray | None:
    """Orthogonal columns with a mean square of 1, or None if nothing is to be fitted."""
    n_steps, parts = len(panel.labels), []
    if options.trend + 4 > n_steps:
        raise InputError(f"a trend of degree {options.trend} is too high for {n_steps} steps")
    if options.season is not None:
        parts.append(_harmonics(_cycles(panel, options.season), options.season))
    for start, stop in itertools.pairwise((0, *joins, n_steps)) if options.trend or joins else ():
        # A first run's level is the series' own, and so is its slope where segments have one.
        lowest = 0 if start else 1 + options.has_slopes * (not joins)
        time = _elapsed(panel)[start:stop]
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


def slope_time(panel: Panel) -> tuple[np.ndarray, str]:
    """Each step's time since the first, in what slopes are given per; and that unit's name."""
    elapsed, labels = _elapsed(panel), times.comparable(panel.labels)
    if labels is not None and (labels.dtype.kind == "M" or times.is_cftime(labels)):
        return elapsed / _year(panel), "year"
    if _seconds(panel) is not None:
        return elapsed, "s"
    return elapsed, str(panel.array[panel.labels_name].attrs.get("units", "step"))


def clock_of(panel: Panel) -> np.ndarray:
    """Each step's time from the middle, in mean steps."""
    elapsed = _elapsed(panel)
    return (elapsed / elapsed[-1] - 0.5) * (len(elapsed) - 1)


def _centred(columns: np.ndarray) -> np.ndarray:
    """Standardised, without the constant columns."""
    varying = columns[:, np.ptp(columns, axis=0) > 0]
    return (varying - varying.mean(axis=0)) / varying.std(axis=0)


def _seconds(panel: Panel) -> np.ndarray | None:
    """Since the first step, where the labels tell."""
    labels = times.comparable(panel.labels)
    if labels is None:
        return None
    if times.is_cftime(labels):
        return np.array([(label - labels[0]).total_seconds() for label in labels])
    if labels.dtype.kind in "Mm":
        return (labels - labels[0]) / np.timedelta64(1, "s")
    if panel.array[panel.labels_name].attrs.get("units") in _SECONDS:
        return (labels - labels[0]).astype(np.float64)
    return None


def _elapsed(panel: Panel) -> np.ndarray:
    elapsed = _seconds(panel)
    if elapsed is None and panel.labels.dtype.kind in "iuf":
        elapsed = (panel.labels - panel.labels[0]).astype(np.float64)
    return (
        np.arange(len(panel.labels), dtype=float) if elapsed is None or not elapsed[-1] else elapsed
    )


def _year(panel: Panel) -> float:
    calendar = panel.labels[0].calendar if times.is_cftime(panel.labels) else None
    return _DAY * _YEAR_DAYS.get(str(calendar), 365.2425)


def _cycles(panel: Panel, season: Any) -> np.ndarray:
    if is_number(season) and not isinstance(season, np.timedelta64):
        if not 2 <= season < np.inf:
            raise InputError(f"a season counted in steps must be at least 2, not {season}")
        return np.arange(len(panel.labels)) / season
    period = _year(panel) if isinstance(season, str) and season == "year" else _span(season)
    seconds = _seconds(panel)
    if seconds is None and times.are_decimal_years(panel.labels):
        seconds = (panel.labels - panel.labels[0]) * _year(panel)
    if seconds is None:
        raise InputError(
            f"season={season!r} needs dates, which {panel.labels_name!r} does not hold: name them "
            "with dim (--dim) or --date-format, or for even steps give the season as their number"
        )
    return seconds / period


def _span(season: Any) -> float:
    try:
        if isinstance(season, str | datetime.timedelta | np.timedelta64):
            seconds = pd.Timedelta(_SPANS.get(season, season)).total_seconds()  # type: ignore[arg-type]
            if seconds > 0 and not str(season).replace(".", "").isdigit():
                return float(seconds)
    except ValueError:
        pass
    raise InputError(
        f'season must be "year", a time span such as "7D", or a number of steps, not {season!r}'
    )


def _waves(cycles: np.ndarray, harmonics: int) -> np.ndarray:
    angles = 2 * np.pi * np.outer(cycles % 1, np.arange(1, harmonics + 1))
    return np.sqrt(2) * np.hstack([np.cos(angles), np.sin(angles)])


def _harmonics(cycles: np.ndarray, season: Any) -> np.ndarray:
    if cycles[-1] * (1 + 1 / (len(cycles) - 1)) < 0.99:
        raise InputError(
            f"the data covers {cycles[-1]:.2g} of one season ({season}), which cannot be told "
            "from a change: leave season unset, or use trend"
        )
    waves = _waves(cycles, _HARMONICS)
    basis, weights, _ = np.linalg.svd(waves - waves.mean(axis=0), full_matrices=False)
    weights /= np.sqrt(len(cycles))
    if weights[0] < 0.05:
        raise InputError(
            f"every step falls at the same point of the season ({season}), so there is none to "
            "fit: leave season unset"
        )
    # With all of the cycle observed, means are annual means. Otherwise they would be
    # extrapolations, and the mean over the observed part of the cycle serves instead.
    return waves if weights[-1] > 0.3 else basis[:, weights > 0.01] * np.sqrt(len(cycles))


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


def warn_if_seasonal(panel: Panel, survey: Survey) -> None:
    sample = survey.sample.values[:, : min(_INSPECTED_SERIES, 2**20 // len(panel.labels) + 1)]
    sample = np.where(np.isfinite(sample), sample, np.nan).astype(np.float64)
    sample = np.nan_to_num(sample - np.nanmean(sample, axis=0))
    seconds, advice = _seconds(panel), None
    if seconds is not None and 1.9 <= seconds[-1] / _year(panel) <= len(seconds) / 3:
        seen = np.isfinite(survey.sample.values[:, : sample.shape[1]])
        if _explained(sample, seen, seconds / _year(panel)) > _STRONGLY_SEASONAL:
            advice = '"year"'
    if advice is None and (period := _dominant_period(sample)):
        advice = f"{period:.3g}"
    if advice is not None:
        warn(
            "the data looks strongly seasonal, and a season passes for changes: "
            f"consider season={advice} (--season {advice.strip(chr(34))})"
        )


def _explained(sample: np.ndarray, seen: np.ndarray, cycles: np.ndarray) -> float:
    """The median share of variance in the first two harmonics."""
    columns = np.column_stack([np.ones(len(cycles)), _waves(cycles, 2)])
    gram = np.einsum("ts,ta,tb->sab", seen.astype(float), columns, columns, optimize=True)
    moment = sample.T @ columns
    fitted = np.linalg.solve(gram + 1e-6 * np.eye(5), moment[..., None])[..., 0]
    share = (fitted * moment).sum(axis=1) / np.maximum((sample**2).sum(axis=0), 1e-300)
    return float(np.median(share - 5 / seen.sum(axis=0)))


def _dominant_period(sample: np.ndarray) -> float | None:
    """In steps, if one narrow peak of eight cycles or more holds most of the variance."""
    if len(sample) < 40:
        return None
    power = np.abs(np.fft.rfft(sample, axis=0)) ** 2
    power = (power / np.maximum(power.sum(axis=0), 1e-300)).mean(axis=1)
    peak = int(power.argmax())
    near = np.arange(max(peak - 1, 0), min(peak + 2, len(power)))
    if peak < 8 or power[near].sum() < 0.5 + 4 / len(power):
        return None
    return float(len(sample) / np.average(near, weights=power[near]))
