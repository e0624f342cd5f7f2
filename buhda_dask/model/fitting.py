"""Fitting the noise model and the series' weights to a sample, between given changes."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._jit import kernel
from .._tuning import CORRECTION_ERROR, MARGIN, SCALE_ERROR, SIGNIFICANT
from ..kernels import contrasts
from ..kernels.cleaning import Recipe
from ..kernels.lanes import LANES, double, total
from ..kernels.sample import Survey
from ..kernels.scatter import prepare_sample
from ..kernels.summaries import summarise
from ..kernels.tiles import of_strip
from ..kernels.weights import (
    Weighting,
    energies,
    likelihoods,
    steps_of_dates,
    weights,
    with_rows,
)
from ..stats.leverage import Leverage
from ..stats.settings import Settings
from ..stats.triples import neighbours
from .dates import date_levels, dates_of
from .dependence import OCTAVES, fit_dependence
from .noises import mixture_shares
from .norms import Curves, Noise
from .probes import Probes, SkewProbes
from .tilts import Tilt, tilt_between

_QUIETEST = 0.01  # variance of a noiseless panel, in units of its series' scales


class Fit(NamedTuple):
    weighting: Weighting
    noise: Noise
    weights: np.ndarray  # of the sample

    def agrees_with(self, other: "Fit", edges: np.ndarray) -> bool:
        """Whether the weights are the same, and the variances within their standard errors."""
        triples = neighbours(edges) if len(edges) > 2 else np.array([[0, edges[1] // 2, edges[1]]])
        ours, theirs = self.noise.null(triples), other.noise.null(triples)
        apart = abs(np.log(ours[:, 0] / theirs[:, 0])) + abs(
            ours[:, 1] ** 0.5 - theirs[:, 1] ** 0.5
        )
        is_close = apart**2 < ours[:, 1] + theirs[:, 1]
        return self.weighting == other.weighting and bool(is_close.all())


class NoiseFitter:
    """Edges here count only the dates that hold data; `steps` maps them to the input's."""

    def __init__(self, survey: Survey, recipe: Recipe, settings: Settings) -> None:
        self.recipe, self._settings = recipe, settings
        n_steps, dates = len(survey.observed), np.flatnonzero(survey.observed)
        empty_steps = tuple(np.flatnonzero(survey.observed == 0).tolist())
        self.steps, self.n_dates = steps_of_dates(empty_steps, n_steps), len(dates)

        sample = prepare_sample(survey.sample, recipe)
        self.series, self.block = sample.whole.series, summarise(sample.whole, recipe.clock)
        self.size, parts = len(self.series.status), settings.contrast.parts
        usual_count = max(int(np.sort(self.series.observed)[self.size // 4]), 1)
        self.plain = Weighting(empty_steps, (0, self.n_dates), usual_count)
        self.unit = weights(self.block, self.series, self.plain)
        self._noise_block = summarise(sample.noise, recipe.clock)

        self._probes = [
            Probes(self._cusums, self.n_dates, self.size * parts, parts << octave)
            for octave in range(max(self.n_dates // (3 * parts), 1).bit_length())
        ]
        self._pairs = self._probes[0].correlation()
        self._skew = SkewProbes(self._cusums, self._probes[0], self.n_dates)
        level = date_levels(sample.scatter[:, dates], sample.whole.observed[dates], self._pairs)
        self.noisy_dates = int(np.count_nonzero(level > 2))
        share = survey.observed[dates] / survey.used
        self._dates, self._leverage = dates_of(share, level), None
        if recipe.design is not None and recipe.clock is None:
            beside = np.searchsorted(self.steps, recipe.changes)
            self._leverage = Leverage(recipe.design[dates], share, beside)
        self._expected = [self._white_variance(probes.triples) for probes in self._probes]

    def _cusums(self, triples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        asked = self._noise_block, self.unit, with_rows(triples, self.plain, self.steps[-1])
        cusums = contrasts.cusums(*asked).reshape(len(triples), -1)
        if len(self._noise_block.counts):
            return cusums, contrasts.norms(*asked)[:, 2].copy()
        return cusums, np.full(len(triples), float(cusums.shape[1]))

    def _white_variance(self, triples: np.ndarray) -> np.ndarray:
        ones, zeros = np.ones(len(OCTAVES)), np.zeros(len(OCTAVES))
        return self._noise(Curves(ones, zeros, zeros, zeros), 0.0).null(triples)[:, 0]

    def _noise(self, curves: Curves, lag_one: float) -> Noise:
        settings = self._settings
        freedom = 1e9 if settings.known_scale else max(2 * self.plain.usual_count / SCALE_ERROR, 2)
        n_series = float(self.size * settings.contrast.parts)
        return Noise(
            self._dates,
            curves,
            settings.contrast,
            n_series,
            self._pairs,
            freedom,
            self._leverage,
            lag_one,
        )

    def fit(
        self,
        edges: np.ndarray,
        last: Fit | None = None,
        longest: int | None = None,
        tilt: Tilt | None = None,
    ) -> Fit:
        """The noise between `edges`. Probes have at most `longest` dates a side.

        New weights make the panel's norms stale, so the `last` stand if they would barely change.
        """
        longest = self.n_dates if longest is None else longest * self._settings.contrast.parts
        weighting, table = self._weigh(edges, longest)
        held = (self.plain, self.unit) if last is None else (last.weighting, last.weights)
        # Far longer probes may show drift in series that the sample has missed.
        if longest < self.n_dates or 0 < len(held[0].variances) >= len(weighting.variances) - 1:
            measured = len(weighting.variances) + 1
            moved = np.abs(table[:measured] - held[1][:measured]).sum(axis=1).max()
            if moved <= MARGIN * self.unit.sum():
                weighting, table = held
        noise = self._noise(*self._curves(edges, longest, table, tilt))
        # One more than are seen, for those that the sample has missed.
        slow_share = min(
            (np.count_nonzero(table[-1] < self.unit[0] / 2 * noise.long_run_ratio) + 1) / self.size,
            1 + 1 / self.size,
        )
        return Fit(weighting, replace(noise, slow_share=slow_share), table)

    def tilt(self, edges: np.ndarray, fit: Fit) -> Tilt | None:
        """Of the segments between `edges`, under the weights of `fit`. Lines have none."""

        def weighted(triples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            cusums, present = self._cusums(triples)
            row = np.log2(np.diff(triples).min(axis=1)).astype(int).clip(0, len(fit.weights) - 1)
            return cusums * np.sqrt(fit.weights / np.maximum(self.unit, 1e-30))[row], present

        if self._settings.contrast.parts > 1:
            return None
        return tilt_between(edges, weighted, self._dates.size, self._pairs)

    def _weigh(self, edges: np.ndarray, longest: int) -> tuple[Weighting, np.ndarray]:
        """Equations (5) to (7)."""
        sizes, lengths = np.diff(edges), 2 << np.arange(int(longest).bit_length() - 1)
        n_lengths = int(np.count_nonzero((sizes // (2 * lengths[:, None])).sum(axis=1) >= 2))
        if not n_lengths or self.size == 1 or self._settings.known_scale:
            return self.plain, self.unit
        weighting = self.plain._replace(edges=tuple(edges.tolist()))
        sums, numbers = measured = energies(self.block, self.series, weighting, n_lengths)
        # The median series stands for the panel: a few random walks would carry the mean.
        usual, freedom = [1.0], np.maximum(numbers, 1)
        ratios = sums / (freedom * (1 - 2 / (9 * freedom)) ** 3)  # over a chi-square's median
        for ratio, number in zip(ratios, numbers, strict=True):
            seen = np.sort(ratio[number > 0])
            usual.append(max(float(seen[(len(seen) - 1) // 2]) if len(seen) else 0.0, usual[-1]))
        weighting = weighting._replace(variances=tuple(usual[1:]))
        likelihood = likelihoods(measured, self.series, weighting)
        weighting = weighting._replace(shares=tuple(mixture_shares(likelihood).tolist()))
        return weighting, weights(self.block, self.series, weighting, likelihood)

    def _curves(
        self, edges: np.ndarray, longest: int, table: np.ndarray, tilt: Tilt | None
    ) -> tuple[Curves, float]:
        """Equation (8), from the weighted probes that cross no edge."""
        rows: list[Any] = []
        parts = self._settings.contrast.parts
        relative = np.tile(table / np.maximum(self.unit, 1e-30), parts)
        for probes, expected in zip(self._probes, self._expected, strict=True):
            clear = probes.clear_of(edges)
            if not rows and 4 * clear.sum() < len(clear):  # changes on nearly every date
                clear[:] = True
            independent = probes.independent(clear)
            if rows and (probes.length > longest or independent < 2):
                break
            weight = relative[min(probes.length.bit_length() - 1, len(relative) - 1)]
            moments = _moments(probes.squares, probes.present, weight, expected, clear)
            variance, kurtosis, present = moments
            first, _, last = self._dates.size[probes.triples[clear]].sum(axis=0)
            length = (last - first) / np.count_nonzero(clear) / 2 / parts
            freedom = independent / (1 / present + self._pairs * (1 - 1 / present))
            kurtosis -= SIGNIFICANT * math.sqrt(24 / (present * independent))
            rows.append((math.log2(max(length, 1)), max(variance, _QUIETEST), freedom, kurtosis))
        octaves, variance, freedom, kurtosis = np.array(rows).T
        known_scale = self._settings.known_scale
        fitted = fit_dependence(octaves, variance, freedom, known_scale, tilt)

        # Where the data is clearly noisier than the family allows, believe the data.
        misfit = np.log(variance) - np.interp(octaves, OCTAVES, fitted.log_balanced)
        misfit = np.maximum(misfit - SIGNIFICANT * np.sqrt(2 / freedom), 0.0) * (not known_scale)
        # Past the longest probe, the growth of the variance is a guess.
        growth = fitted.log_balanced - np.interp(octaves[-1], OCTAVES, fitted.log_balanced)
        error = (CORRECTION_ERROR * growth * (octaves[-1] < OCTAVES)) ** 2
        # A scale that is too small inflates all CUSUMs but the differences that it came from.
        error += (
            (OCTAVES > 0)
            * (not known_scale)
            * (SCALE_ERROR / self.plain.usual_count * CORRECTION_ERROR) ** 2
        )
        # A sum of k values has a kth of their kurtosis. More would be changes not yet found.
        scale_kurtosis = 3 * SCALE_ERROR / self.plain.usual_count * (octaves > octaves[0])
        kurtosis = np.minimum.accumulate(np.maximum(kurtosis - scale_kurtosis, 0))  # type: ignore[assignment]
        curves = Curves(
            fitted.sums,
            np.interp(OCTAVES, octaves, misfit) + fitted.gap,
            error,
            np.interp(OCTAVES, octaves, kurtosis),
            # Heavy tails may be skewed either way, by about the root of their kurtosis, which is
            # twice that of a difference. Counts are skewed without having them.
            max(math.sqrt(2 * kurtosis[0]), self._skew.of_values(edges)),
        )
        return curves, fitted.lag_one


@np.errstate(invalid="ignore")  # which BLAS can flag from beyond the end of a row
@kernel
def _moments(
    squares: np.ndarray,
    seen: np.ndarray,
    weights: np.ndarray,
    expected: np.ndarray,
    which: np.ndarray,
) -> tuple[float, float, float]:
    """Of the chosen probes: the mean square, the excess kurtosis, and the series that have one."""
    second = fourth = present = number = 0.0
    for i in range(len(squares)):
        if which[i]:
            whole = powers = double(0)
            for s in range(-(-len(weights) // LANES)):
                square = double(of_strip(squares[i], s) * of_strip(weights, s))
                whole, powers = whole + square, powers + square * square
            second += total(whole) / expected[i]
            present, number = present + seen[i], number + 1
            fourth += total(powers) / expected[i] ** 2
    mean = second / max(present, 1.0)
    return mean, fourth / max(present * mean * mean, 1e-30) - 3, max(present / number, 1.0)
