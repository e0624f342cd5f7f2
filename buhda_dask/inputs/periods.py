"""The periods that a sample of series shows: for `season="auto"`, and for advice.

A period is a line in the pooled periodogram, far above its neighbours on both sides. Steps and
slow noise raise the spectrum smoothly, and so make none.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.ndimage import median_filter, uniform_filter1d

from .._errors import InputError, warn
from .elapsed import seconds_of
from .panel import Panel
from .seasons import HARMONICS, cycles_of, season_columns, waves_of

_CALENDAR = ("1D", "7D", "year")
_INSPECTED_SERIES = 64
_INSPECTED_VALUES = 2**20
_MOST_PERIODS = 3
_NEIGHBOURS = 7  # Fourier frequencies on each side, whose median is the background
# Over the background. One series' noise passes the first at a given frequency, and the second at
# any of thousands, in under 1% of runs.
_AT_A_KNOWN_PERIOD = 10
_AT_ANY_PERIOD = 40
_FEWEST_CYCLES = 5  # of a period that is not the calendar's: fewer may be a few even changes
_OVERSAMPLING = 4
_WHOLE = 0.03  # cycles over all the data, within which a period is taken for a whole number
_STRONGLY_SEASONAL = 0.35  # of a usual series' variance


class _Sample:
    """Series less their lines and any columns, in units of their spread, with 0 for gaps."""

    def __init__(self, values: np.ndarray) -> None:
        values = values[:, : min(_INSPECTED_SERIES, _INSPECTED_VALUES // len(values) + 1)]
        self.seen = np.isfinite(values)
        first = values[self.seen.argmax(axis=0), np.arange(values.shape[1])]
        self._values = np.where(self.seen, values.astype(np.float64) - first, 0)
        self._line = np.vander(np.linspace(-1, 1, len(values)), 2)

    def less(self, columns: list[np.ndarray], values: np.ndarray | None = None) -> np.ndarray:
        design = np.hstack([self._line, *columns])
        values = self._values if values is None else values
        if self.seen.all():
            return np.asarray(values - design @ np.linalg.lstsq(design, values)[0])
        gram = np.array([design[rows].T @ design[rows] for rows in self.seen.T])
        fitted = np.linalg.pinv(gram, hermitian=True) @ (values.T @ design)[..., None]
        return np.asarray((values - design @ fitted[..., 0].T) * self.seen)

    def explained(self, columns: list[np.ndarray]) -> float:
        """The median share of variance that the columns take, beyond what chance would give."""
        left, whole = ((self.less(part) ** 2).sum(axis=0) for part in (columns, []))
        chance = sum(part.shape[1] for part in columns) / self.seen.sum(axis=0).clip(1)
        return float(np.median(1 - left / np.maximum(whole, 1e-300) - chance))

    def standardised(self, columns: list[np.ndarray]) -> np.ndarray:
        """What a perfect fit leaves is rounding, and is dropped."""
        rest = self.less(columns)
        size = np.abs(self._values).max(axis=0)
        spread = np.linalg.norm(rest, axis=0)
        return rest / np.where(spread > 1e-6 * size * len(rest) ** 0.5, spread, np.inf)


def calendar_periods(panel: Panel) -> list[str]:
    """Return those that `periods_of` could find, whatever the values are."""
    return [period for period, _ in _calendar(panel)][: _most_periods(len(panel.labels))]


def _most_periods(n_steps: int) -> int:
    return int(np.clip((n_steps - 8) // (4 * HARMONICS), 0, _MOST_PERIODS))


def periods_of(panel: Panel, values: np.ndarray, in_steps: bool = True) -> tuple[Any, ...]:
    """Return the periods of a (time, series) sample: the calendar's, and others if `in_steps`."""
    sample = _Sample(values)
    n_steps = len(values)
    periods: list[Any] = []
    for _ in range(_most_periods(n_steps)):
        rest = sample.standardised(season_columns(panel, tuple(periods)))
        known = (
            p for p, cycles in _calendar(panel) if p not in periods and _shows(sample, rest, cycles)
        )
        period = next(known, None) or (_in_steps(sample, rest) if in_steps else None)
        if period is None or period in periods:
            break
        periods.append(period)
    return tuple(periods)


def _calendar(panel: Panel) -> Iterator[tuple[str, np.ndarray]]:
    """The periods that are seen twice, at three steps a cycle or more."""
    for period in _CALENDAR if seconds_of(panel) is not None else _CALENDAR[-1:]:
        try:
            cycles = cycles_of(panel, period)
            season_columns(panel, (period,))
        except InputError:  # no dates, or all at one point of the cycle
            continue
        if 1.9 <= cycles[-1] <= len(cycles) / 3:
            yield period, cycles


def _shows(sample: _Sample, rest: np.ndarray, cycles: np.ndarray) -> bool:
    """In its first or second harmonic, since two rainy seasons a year leave little in the first.

    Uneven dates leak a line into its neighbours, so these are measured with the season taken out.
    """

    def power(values: np.ndarray, counts: np.ndarray) -> np.ndarray:
        angles = 2 * np.pi * np.outer(counts, cycles / cycles[-1])
        return np.asarray(((np.cos(angles) @ values) ** 2 + (np.sin(angles) @ values) ** 2).sum(1))

    noise = sample.less([waves_of(cycles, 2)], rest)
    offsets = np.arange(1, _NEIGHBOURS + 1)
    for count in cycles[-1] * np.array([1, 2]):
        below, above = count - offsets[count - offsets > 0.5], count + offsets
        background = max(np.median(power(noise, below)), np.median(power(noise, above)))
        if power(rest, np.array([count]))[0] > _AT_A_KNOWN_PERIOD * background:
            return True
    return False


def _in_steps(sample: _Sample, rest: np.ndarray) -> float | None:
    n = len(rest)
    power = (np.abs(np.fft.rfft(rest, _OVERSAMPLING * n, axis=0)) ** 2).sum(axis=1)
    reach = _NEIGHBOURS * _OVERSAMPLING
    medians = np.pad(median_filter(power, reach + 1, mode="mirror"), reach, "reflect")
    shift = reach // 2 + _OVERSAMPLING
    below, above = (medians[reach + side : -reach + side] for side in (-shift, shift))
    ratio = power / np.maximum(np.maximum(below, above), 1e-300)
    ratio[: _FEWEST_CYCLES * _OVERSAMPLING - 1] = 0
    if not ratio.max() > _AT_ANY_PERIOD:
        return None
    peak = int(np.where(ratio > _AT_ANY_PERIOD, power, 0).argmax())
    # The strongest line may be a harmonic of the season.
    order = next(k for k in range(HARMONICS, 0, -1) if ratio[round(peak / k)] > _AT_A_KNOWN_PERIOD)
    count = _best_count(sample, rest, peak / order / _OVERSAMPLING, order)
    whole = round(n / count)
    return whole if abs(n / whole - count) < _WHOLE else max(float(f"{n / count:.6g}"), 2)


def _best_count(sample: _Sample, rest: np.ndarray, count: float, order: int) -> float:
    """Of cycles, by least squares. A running mean of one period takes out steps, and no season."""
    from scipy.optimize import minimize_scalar  # slow to import, and seldom needed

    width = round(len(rest) / count)
    share = np.arange(len(rest)) / len(rest)
    seen = uniform_filter1d(sample.seen.astype(float), width, axis=0)
    rest = (rest - uniform_filter1d(rest, width, axis=0) / np.maximum(seen, 1e-9)) * sample.seen

    def misfit(count: float) -> float:
        return float((sample.less([waves_of(count * share, order)], rest) ** 2).sum())

    near = count + np.array([-1, 1]) / _OVERSAMPLING / order
    return float(minimize_scalar(misfit, bounds=near, options={"xatol": 1e-3}).x)


def warn_if_seasonal(panel: Panel, values: np.ndarray) -> None:
    """A faint period that is not the calendar's may be the very changes that are sought."""
    if not (periods := periods_of(panel, values)):
        return
    is_strong = _Sample(values).explained(season_columns(panel, periods)) > _STRONGLY_SEASONAL
    if is_strong or isinstance(periods[0], str):
        given = repr(list(periods) if len(periods) > 1 else periods[0]).replace("'", '"')
        warn(
            f"the data looks {'strongly ' * is_strong}seasonal, and a season passes for changes: "
            f"consider season={given} (--season {','.join(map(str, periods))})"
        )
