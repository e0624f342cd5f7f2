"""Changes that are faint in each series: tested in the Gram matrix, and seen in sums of series."""

import math
from collections.abc import Callable

import numpy as np

from .._tuning import LEAST_OUTLIER_RATE, MEDIAN_SQUARE, SLOW_PROJECTION, SLOW_SHARE
from ..model.date_noise import date_variances
from ..model.tails import outlier_rate
from ..stats.tree import Tree
from ..stats.triples import neighbours
from ..summary.absences import coverage_changes
from ..summary.products import binned
from .candidates import candidates_of
from .dating import PanelChange
from .detection import Detection
from .fitting import FitOptions, detections_of
from .panel import Panel
from .priors import default_noise_prior, noise_prior_given
from .spectrum import Spectra, SpectralFit

Project = Callable[[np.ndarray], np.ndarray]
"""Multiplies (date, k) contrasts by the Gram matrix of single dates, which may take a read."""

_END = 2  # dates, at which the running median is shorter and so shifts the mean of skewed noise
_ROUGHER = 2.0  # times the expected variance, beyond what chance gives a projection
_CONTEXT = 8  # jumps on each side of its own, over which a projection is fitted…
_REACH = 1000  # …unless they lie more than this many dates away
_LONE = 0.1  # the chance that the mean's noise has nothing to do with the series' usual noise


class Dense:
    """The L2 test of one panel. It counts the pooled *rows*, without those at the two ends.

    Attributes:
        drift_degree: 1 if the panel has a slope, 2 if it has a curve as well, or else 0.
    """

    def __init__(self, panel: Panel) -> None:
        self._panel = panel
        n_rows = len(panel.pooled.steps)
        settings = panel.settings
        self._n_end = _END * (panel.recipe.clips and not panel.is_binned and n_rows >= 12)
        inner = slice(self._n_end, n_rows - self._n_end)
        self._pooled = panel.pooled.during(inner)
        self._starts = panel.starts[inner.start : inner.stop + 1]
        self._cost = math.log(2 * n_rows / settings.alpha) - 1  # of a jump, in log likelihood
        self._turnovers = coverage_changes(panel.summary.absent[panel.steps], panel.n_series)
        levels = np.arange(len(panel.steps))[:, None] >= self._turnovers
        self._design = np.column_stack([panel.timeline.design, levels])
        design = binned(self._design, panel.starts[:-1]) / np.diff(panel.starts)[:, None]
        design = design if settings.has_slopes else np.delete(design, 1, axis=1)
        least = panel.n_series / np.median(self._pooled.shares) if settings.known_scale else 0.0
        self.spectra = Spectra(self._pooled, design[inner], least)
        self.drift_degree = 0
        self._passing = np.empty(0, np.int64)  # the dates of the jumps that pass

    def _rows(self, dates: np.ndarray) -> np.ndarray:
        return np.asarray(self._starts.searchsorted(dates).clip(0, len(self._starts) - 1))

    def _tested(self, tree: Tree) -> SpectralFit:
        triples = self._rows(tree.triples)
        cost = self._cost
        inner = tree._replace(triples=triples[(np.diff(triples) > 0).all(axis=1)])
        fixed = np.unique(self._rows(np.append(self._panel.fixed, self._turnovers)))
        min_size = 1 if self._panel.is_binned else self._panel.settings.min_size
        rows = candidates_of(inner, self.spectra, fixed, cost, min_size)
        fit = self.spectra.pruned(rows, cost)
        if degree := self.spectra.drift_degree(fit.dates, cost, fit.is_slow):
            # A few jumps can stand for a curve, so beside a slope it need not beat them.
            self.drift_degree = max(degree, self.spectra.drift_degree(rows[:0], cost, fit.is_slow))
            self.spectra = self.spectra.beside_drift(self.drift_degree)
            fit = self.spectra.pruned(rows, cost)
        return fit

    def detections(self, tree: Tree, project: Project, question: FitOptions) -> list[Detection]:
        """Let the fitter judge the panel's projection on the direction of each jump that passes.

        The L2 test takes every series for a replicate, so it also passes one slow factor that they
        share. The projection is a single series, in which the fitter can tell that from a change.
        A detection is as strong as the weaker of the two says.
        """
        fit = self._tested(tree)
        passes = fit.gains > self._cost
        if not passes.any():
            return []
        self._passing = self._starts[fit.dates[passes]]
        contrasts, projections, shares = self._projected(fit, passes, project)
        question = self._of_sums(question, 2)._replace(shares=shares)
        limits = (self._robust_gains(fit, passes, contrasts) - self._cost) / math.log(10)
        limits -= math.log10(question.settings.alpha)
        # Far parts of a long panel say little of a jump, and would make the time quadratic.
        dates = np.arange(len(projections))
        edges = np.concatenate([[0], self._passing, [len(dates)]])
        for k, (before, date, after) in enumerate(neighbours(edges)):
            first = max(edges[max(k + 1 - _CONTEXT, 0)], min(before, date - _REACH))
            last = min(edges[min(k + 1 + _CONTEXT, len(edges) - 1)], max(after, date + _REACH))
            projections[:first, k] = projections[last:, k] = np.nan
        detections = []
        seen = [
            one._replace(series=first + one.series)
            for first in range(0, len(limits), 2 * _CONTEXT)
            for one in detections_of(projections[:, first : first + 2 * _CONTEXT], question)
        ]
        if question.settings.has_slopes:  # a bend may lie far from the jump, so the largest counts
            seen.sort(key=lambda one: abs(one.size) + abs(one.bend) * len(dates) / 4)
            seen = list({one.series: one for one in seen}.values())
        for one in seen:
            before, date, after = neighbours(edges)[one.series]
            is_near = one.stop > (before + date) / 2 and one.start < (date + after) / 2
            is_own = one.size > 0 and is_near and one.low <= date <= one.high
            if is_own or question.settings.has_slopes:
                # The direction was taken from the same noise, which adds to the size's variance.
                # The L2 test has allowed for that, if its excess is this change's.
                contrast = contrasts[:, one.series] * (one.weights > 0)
                share = one.size * (contrast @ one.profile(dates)) / (contrast @ one.values)
                doubt = np.clip(3 * (1 - share), 0, 1) / max(fit.ratios[passes][one.series], 1)
                strength = one.under_more_noise(1 + doubt, question.n_tests).strength
                detections.append(one._replace(strength=min(strength, limits[one.series])))
        return detections

    def _robust_gains(
        self, fit: SpectralFit, passes: np.ndarray, contrasts: np.ndarray
    ) -> np.ndarray:
        """Return the jumps' gains, with two allowances for energies that few series make.

        A jump that rests on dates with few values has fewer degrees of freedom. Under heavy tails,
        the largest squared CUSUM's excess over 2 log N is removed from the energy, wholly or in
        part, so that one series cannot pass the L2 test alone.
        """
        panel = self._panel
        present = panel.summary.survey.observed[panel.steps, None] / panel.n_series
        parts = contrasts**2 / present
        scarcity = (parts * (np.quantile(present, 0.75) / present) ** 2).sum(axis=0) / parts.sum(
            axis=0
        )
        edges = np.concatenate([[0], self._passing, [len(panel.steps)]])
        largest = panel.norms(neighbours(edges))[:, 1] ** 2 - 2 * math.log(panel.n_series)
        heaviness = min(outlier_rate(panel.summary.tails) / LEAST_OUTLIER_RATE - 1, 1)
        ratios = fit.ratios[passes]
        ratios = np.maximum(ratios - heaviness * largest.clip(0) / panel.n_series, ratios**0.5)
        return np.asarray(np.minimum(fit.gains[passes], self.spectra.evidence(ratios) / scarcity))

    def _projected(
        self, fit: SpectralFit, passes: np.ndarray, project: Project
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the (date, jump) contrasts and projections, and the prior of their noise."""
        panel = self._panel
        spectra = self.spectra
        values = self._pooled.values
        contrasts, noise = (part[:, passes] for part in spectra.in_time(fit))
        projections = values @ (values.T @ contrasts) - noise
        # A direction that is rougher than the others is a factor, which may have its own noise.
        roughness = np.median(np.diff(projections, axis=0) ** 2, axis=0) / 2 / MEDIAN_SQUARE
        expected = spectra.usual_energy * fit.ratios[passes] / spectra.freedom
        of_factor = SLOW_SHARE * np.clip(np.median(roughness / expected) / _ROUGHER - 1, 0, 1)
        shares = self.shares(fit.spectrum, max(SLOW_PROJECTION, spectra.freedom**-2, of_factor))
        if panel.is_binned:
            present = panel.summary.survey.observed[panel.steps, None] / panel.n_series
            contrasts = panel.at_dates(contrasts / panel.pooled.shares[:, None])
            return contrasts, project(contrasts) / present - panel.at_dates(noise), shares
        ends = (self._n_end, self._n_end), (0, 0)
        return np.pad(contrasts, ends), np.pad(projections, ends, constant_values=np.nan), shares

    def shares(self, spectrum: np.ndarray, least: float) -> np.ndarray:
        """Return the prior probability of each noise model, given the pooled spectrum.

        A binned spectrum says little about single dates, so the default prior is then averaged in.
        If the bins look white, that leaves out the noises whose correlation outlasts one bin.
        """
        shares = noise_prior_given(spectrum, self.spectra.freedom, least)
        if not self._panel.is_binned:
            return shares
        width = len(self._panel.steps) / len(self._panel.pooled.steps)
        return np.asarray(shares + default_noise_prior(width if shares[0] > 0.5 else math.inf)) / 2

    def of_mean(self, question: FitOptions) -> list[Detection]:
        """Return the changes of the mean of all series, whose usual noise is the question's."""
        panel = self._panel
        mean = (panel.summary.total / np.maximum(panel.summary.survey.observed, 1))[panel.steps]
        mean[: self._starts[0]] = mean[self._starts[-1] :] = np.nan
        shares = (1 - _LONE) * question.shares + _LONE * default_noise_prior()
        given = np.array([panel.n_series**-0.5]) if panel.settings.known_scale else None
        return detections_of(
            mean[:, None], self._of_sums(question, 4)._replace(shares=shares), given
        )

    def _of_sums(self, question: FitOptions, n_tests: int) -> FitOptions:
        panel = self._panel
        weights = panel.summary.survey.observed[panel.steps] / panel.at_dates(panel.pooled.levels)
        variance = np.maximum(np.median(weights) / weights, 1)
        log_odds = question.log_odds.copy()
        log_odds[self._turnovers] = -np.inf
        return question._replace(
            timeline=panel.timeline._replace(design=self._design, variance=variance),
            n_tests=n_tests,
            log_odds=log_odds,
            is_pooled=True,
            drift_degree=self.drift_degree,
        )

    def noise_beside(self, changes: list[PanelChange]) -> tuple[np.ndarray, np.ndarray]:
        """Return the spectrum of what the changes leave, and a series' variance on each date."""
        cuts: list[np.ndarray] = [
            np.linspace(c.start, c.stop, min((c.stop - c.start) // 3 + 1, 5)) for c in changes
        ]
        cuts += [
            self._passing[(c.start < self._passing) & (self._passing < c.stop)] for c in changes
        ]
        rows = np.unique(self._rows(np.concatenate([[], *cuts]).astype(int)))
        rows = rows[(rows > 0) & (rows < len(self._pooled.steps))][: len(self._pooled.steps) // 2]

        pooled = self._panel.pooled
        edges = np.append(0, rows + self._n_end)
        lengths = np.diff(edges, append=len(pooled.steps))
        weights = pooled.weights[:, None]
        means = np.add.reduceat(pooled.values * weights, edges) / np.add.reduceat(weights, edges)
        own = np.square(pooled.values - means.repeat(lengths, axis=0)).sum(axis=1) * pooled.shares
        variances = date_variances(own, pooled.shares * self._panel.n_series, np.zeros(len(own)))
        variances = self._panel.at_dates(np.maximum(variances, pooled.levels))
        return self.spectra.fit(rows).spectrum, variances
