"""The seasons' columns of the design."""

import datetime
import itertools
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError
from . import times
from .elapsed import DAY, seconds_of, year_of
from .options import is_number
from .panel import Panel

HARMONICS = 3

_SPANS = {"day": "1D", "week": "7D", "hour": "1h"}
_DAYS_A_WEEK = 7


def season_columns(panel: Panel, periods: tuple[Any, ...]) -> list[np.ndarray]:
    """Each period's harmonics. A week of a listed day also has a level for each of its days,
    since a weekend begins too sharply for any few harmonics."""
    cycles = [cycles_of(panel, period) for period in periods]
    parts = list(map(_harmonics, cycles, periods))
    for (day, days), (_, weeks) in itertools.permutations(zip(periods, cycles, strict=True), 2):
        if np.allclose(days, _DAYS_A_WEEK * weeks):
            weekday = _day_numbers(panel, day, days) % _DAYS_A_WEEK
            levels = weekday[:, None] == np.unique(weekday)
            parts.append(levels - levels.mean(axis=0))
    return parts


def _day_numbers(panel: Panel, day: Any, days: np.ndarray) -> np.ndarray:
    """A day of the calendar begins at local midnight, and any other at the first step."""
    labels = times.comparable(panel.labels)
    if labels is None or _is_steps(day) or day == "year" or _span(day) != DAY:
        return np.floor(days + 1e-9).astype(int)
    if times.is_cftime(labels):
        return np.array([label.toordinal() for label in labels])
    if labels.dtype.kind == "M" and panel.time_zone:
        labels = (
            pd.DatetimeIndex(labels, tz="UTC").tz_convert(panel.time_zone).tz_localize(None).values
        )
    return (
        labels.astype(f"{labels.dtype.kind}8[D]").astype(int)
        if labels.dtype.kind in "Mm"
        else (labels // DAY).astype(int)
    )


def _is_steps(period: Any) -> bool:
    return is_number(period) and not isinstance(period, np.timedelta64)


def cycles_of(panel: Panel, season: Any) -> np.ndarray:
    """Return the number of seasons that have passed at each step since the first."""
    if _is_steps(season):
        if not 2 <= season < np.inf:
            raise InputError(f"a season counted in steps must be at least 2, not {season}")
        return np.arange(len(panel.labels)) / season
    period = year_of(panel) if isinstance(season, str) and season == "year" else _span(season)
    seconds = seconds_of(panel)
    if seconds is None and times.are_decimal_years(panel.labels):
        seconds = (panel.labels - panel.labels[0]) * year_of(panel)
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
        f'season must be "year", a time span such as "7D", a number of steps, a list of these, or '
        f'"auto", not {season!r}'
    )


def waves_of(cycles: np.ndarray, harmonics: int) -> np.ndarray:
    angles = 2 * np.pi * np.outer(cycles % 1, np.arange(1, harmonics + 1))
    return np.sqrt(2) * np.hstack([np.cos(angles), np.sin(angles)])


def _harmonics(cycles: np.ndarray, season: Any) -> np.ndarray:
    if cycles[-1] * (1 + 1 / (len(cycles) - 1)) < 0.99:
        raise InputError(
            f"the data covers {cycles[-1]:.2g} of one season ({season}), which cannot be told "
            "from a change: leave season unset, or use trend"
        )
    waves = waves_of(cycles, HARMONICS)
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
