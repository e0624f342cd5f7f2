"""Fitting the noise model to the probes that lie between changes."""

from typing import NamedTuple

import numpy as np

from .._jit import kernel
from .dates import Dates
from .dependence import OCTAVES, STEPS_AN_OCTAVE, Dependence, fit_dependence
from .leverage import Leverage
from .noise import Curves, Noise, sides
from .probes import Probes, Sample, skewness

_QUIETEST = 0.01  # variance of a noiseless panel, in units of its series' scales
_FIRST_LONGEST = 4  # until changes are known, longer probes would mostly measure them
_FIRST_MEMORY = 2.0
_MEMORIES = 30  # a priori a panel is this many times as long as its noise's memory…
_USUAL_MEMORY = 10.0  # …and that memory is at most this many steps
_STEADY = 12  # independent probes that can show how a length's probes scatter and correlate
_MANY_SERIES = 256


class _Clear(NamedTuple):
    probes: Probes
    which: np.ndarray
    independent: float


class _Measured(NamedTuple):
    """One entry a length."""

    octaves: np.ndarray  # log2 of the length, in observed values
    variance: np.ndarray
    scatter: np.ndarray
    kurtosis: np.ndarray
    present: np.ndarray
    independent: np.ndarray


class NoiseFitter:
    def __init__(self, sample: Sample, finest: Probes, dates: Dates) -> None:
        self._sample, self._dates = sample, dates
        octaves = range(1, max(sample.n_steps // 4, 1).bit_length())
        self._lengths = [finest, *(Probes(sample, 2**octave) for octave in octaves)]
        self._fine = finest.correlation(*finest.clear_of(np.empty(0, np.int64)))
        self._skewness = skewness(sample, finest.middles)
        self._sides = {probes: _sides(*dates, probes.triples) for probes in self._lengths}

    def fit(self, changes: np.ndarray | None, leverage: Leverage | None) -> Noise:
        """The noise between `changes`; with None, a first guess from short probes."""
        sample, usable = self._sample, self._usable(changes)
        across = self._correlation(usable)
        measured = self._measure(usable, across[0], leverage)
        octaves, variance, _, _, present, independent = measured
        pairs = across[0][: len(usable) * STEPS_AN_OCTAVE : STEPS_AN_OCTAVE]
        freedom = independent / (1 / present + pairs * (1 - 1 / present))

        # Few series cannot tell slow noise from changes, and then the changes are preferred.
        effective = sample.n_series / (1 + (sample.n_series - 1) * pairs[-1])
        memory = (
            min(self._dates.size[-1] / _MEMORIES, _USUAL_MEMORY) * max(effective / 10, 1) ** 0.5
        )
        memory = min(memory, _FIRST_MEMORY) if changes is None else memory
        fitted = fit_dependence(octaves, variance, freedom, sample.known_scale, memory)

        # Where the data is clearly noisier than the family allows, believe the data.
        misfit = np.log(variance) - np.interp(octaves, OCTAVES, fitted.log_balanced)
        misfit = np.maximum(misfit - 2 * np.sqrt(2 / freedom), 0.0) * (not sample.known_scale)
        # Past the longest probe some of the variance's growth may go on, whatever the family says.
        growth = np.diff(np.interp(octaves[-1] + np.array([-1, 0]), OCTAVES, fitted.log_balanced))
        error = np.maximum(fitted.error, (0.4 * growth * np.clip(OCTAVES - octaves[-1], 0, 3)) ** 2)

        kurtosis = self._kurtosis(measured)
        scatter = np.maximum(measured.scatter - 3 * ((1 + kurtosis / 2) / present + pairs), 0.0)
        steady = max(int(np.count_nonzero(independent >= _STEADY)), 1)
        curves = Curves(
            fitted.sums,
            np.interp(OCTAVES, octaves, misfit),
            error,
            np.interp(OCTAVES, octaves[:steady], scatter[:steady]),
            np.interp(OCTAVES, octaves, kurtosis),
            *_extend_correlation(
                across[0], across[1], fitted, error, (steady - 1) * STEPS_AN_OCTAVE
            ),
        )
        return Noise(
            self._dates,
            curves,
            float(sample.n_series),
            sample.weight_error,
            leverage,
            self._skewness,
            fitted.lag_one,
        )

    def _usable(self, changes: np.ndarray | None) -> list[_Clear]:
        fewest = 2 if self._sample.n_series >= _MANY_SERIES else 4
        known = np.empty(0, np.int64) if changes is None else changes
        finest = self._lengths[0]
        usable = [_Clear(finest, *finest.clear_of(known))]
        if not usable[0].independent:
            usable = [_Clear(finest, finest.present >= 0, 1.0)]
        for probes in self._lengths[1:]:
            clear = _Clear(probes, *probes.clear_of(known))
            if clear.independent < fewest or (changes is None and probes.length > _FIRST_LONGEST):
                break
            usable.append(clear)
        return usable

    def _correlation(self, usable: list[_Clear]) -> list[np.ndarray]:
        """Common factors often outlast each series' own noise, so this can grow with length."""
        steady = [clear for clear in usable[1:] if clear.independent >= _STEADY]
        measured = [self._fine]
        if steady and steady[-1].probes.correlation(*steady[-1][1:])[0] > 1.2 * self._fine[0]:
            for probes, which, independent in steady:
                measured.append(max(measured[-1], probes.correlation(which, independent)))
        return [np.interp(OCTAVES, range(len(measured)), row) for row in np.transpose(measured)]

    def _measure(
        self, usable: list[_Clear], pairs: np.ndarray, leverage: Leverage | None
    ) -> _Measured:
        rows = []
        for octave, (probes, which, independent) in enumerate(usable):
            length, scale = self._sides[probes]
            if leverage is not None:
                scale = scale * leverage(probes.triples)
            moments = probes.second / scale, probes.kurtosis, probes.present, length
            rows.append(
                (*_summarise(*moments, which, pairs[octave * STEPS_AN_OCTAVE]), independent)
            )
        return _Measured(*np.array(rows).T)

    def _kurtosis(self, measured: _Measured) -> np.ndarray:
        """What is left beyond chance, and beyond the part that the weights' errors explain."""
        chance = np.sqrt(24 / (measured.present * measured.independent))
        kurtosis = np.maximum(measured.kurtosis - chance - 3 * self._sample.weight_error, 0.0)
        for i in np.flatnonzero(measured.independent[1:] < 6) + 1:  # too few to tell from a change
            kurtosis[i] = min(kurtosis[i], 1.5 * kurtosis[i - 1])
        return kurtosis


def _extend_correlation(
    pairs: np.ndarray, triangles: np.ndarray, fitted: Dependence, error: np.ndarray, last: int
) -> tuple[np.ndarray, np.ndarray]:
    """Past the `last` length measured, common noise keeps its share of the variance's growth."""
    common, variance = np.sqrt(pairs), np.exp(fitted.log_balanced)
    gained = variance[last] - variance[0]
    if common[last] <= common[0] or gained <= 0:
        return pairs, triangles
    share = min((common[last] * variance[last] - common[0] * variance[0]) / gained, 1.0)
    added = np.maximum(1 - variance[last] / variance / np.exp(np.sqrt(error)), 0.0)
    grown = common + (share - common) * added * (OCTAVES[last] < OCTAVES)
    return grown**2, triangles + grown**3 - common**3


@kernel
def _sides(size: np.ndarray, level: np.ndarray, triples: np.ndarray) -> np.ndarray:
    out = np.empty((2, len(triples)))
    for i in range(len(triples)):
        a, b, dates = sides(size, level, triples[i, 0], triples[i, 1], triples[i, 2])
        out[0, i], out[1, i] = 2 * a * b / (a + b), dates
    return out


@kernel
def _summarise(
    second: np.ndarray,
    kurtosis: np.ndarray,
    present: np.ndarray,
    length: np.ndarray,
    which: np.ndarray,
    pairs: float,
) -> tuple[float, float, float, float, float]:
    """The first five fields of `_Measured`, for one length."""
    m = np.maximum(present[which], 1.0)
    mean_square = second[which] / m
    # Cap each probe at what noise would rarely reach, so that a change not yet found adds little.
    spread = 1 / m + pairs
    ceiling = 1 + 4 * np.sqrt(2 * spread) + 6 * spread
    variance = (mean_square * m).sum() / m.sum()
    for _ in range(4):
        variance = (np.minimum(mean_square, variance * ceiling) * m).sum() / m.sum()
    ordered, tenth = np.sort(mean_square) + 1e-9, len(m) // 10
    scatter = (np.log(ordered[-1 - tenth] / ordered[tenth]) / 2.563) ** 2
    return (
        (np.log2(length[which]) * m).sum() / m.sum(),
        max(variance, _QUIETEST),
        min(scatter, 0.25),
        np.sort(kurtosis[which])[(len(m) - 1) // 2 : len(m) // 2 + 1].mean(),
        m.mean(),
    )
