"""One series with all that may explain it: changes, drifts and noises."""

import functools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._tuning import SLOPE_ODDS
from ..model.kalman import grams
from ..model.noises import Noises
from .changes import DURATION, FORM, START
from .elimination import Terms
from .forms import Form

_OVERSAMPLING = 16  # of the periodogram
_FEWEST_CYCLES = 2  # a slower wave is drift


class Drifts(NamedTuple):
    """Terms that are fitted where they pay, and never reported."""

    columns: np.ndarray  # (step, column)
    owner: np.ndarray  # of each column: its term
    cost: np.ndarray  # of each term: -log prior


class Fit(NamedTuple):
    changes: np.ndarray
    terms: Terms
    columns: np.ndarray  # (step, column), with the values last


@dataclass(frozen=True)
class Series:
    values: np.ndarray
    error: np.ndarray  # (step, column): they are off by each times a standard normal deviate
    time: np.ndarray  # centred, and spanning 1
    design: np.ndarray  # (step, column): what has been fitted out of them
    onset: int  # of the clearest change
    level: np.ndarray  # of each value's noise, as `grams` takes it
    extra: np.ndarray
    forms: list[Form]
    noises: Noises
    log_prior: np.ndarray  # of the noises
    drift_odds: float  # against white noise alone
    n_places: float  # at which a change could lie, in the whole panel
    min_size: int
    known_dates: tuple[int, ...] = ()  # starts of changes that are clear in the other series

    def __len__(self) -> int:
        return len(self.values)

    @property
    def n_fixed(self) -> int:
        """The errors, the design and a level are always fitted; a slope too if changes bend."""
        return self.error.shape[1] + self.design.shape[1] + self.forms[0].parts

    def under(self, noise: Noises) -> "Series":
        """With that one noise."""
        one = replace(self, noises=noise, log_prior=np.zeros(1))
        vars(one)["drifts"] = self.drifts
        return one

    def within(self, stretch: range) -> "Series":
        """For fits that bring their own drifts."""
        names = "values", "error", "time", "design", "level", "extra"
        return replace(self, **{name: getattr(self, name)[stretch] for name in names})

    def columns(self, changes: np.ndarray) -> np.ndarray:
        """(step, column), with each change's parts side by side."""
        out = np.empty((len(self), len(changes), self.forms[0].parts))
        for number in set(changes[:, FORM].tolist()):
            own = changes[:, FORM] == number
            out[:, own] = self.forms[number].columns(
                self.time, changes[own, START], changes[own, DURATION]
            )
        return out.reshape(len(self), -1)

    def costs(self, changes: np.ndarray) -> np.ndarray:
        return np.array([-math.log(form.odds) for form in self.forms])[changes[:, FORM]]

    def cycle(self, period: float) -> tuple[np.ndarray, float]:
        """A sinusoid's columns, and the cost of choosing its period and phase."""
        angle = 2 * np.pi * np.arange(len(self)) / period
        return np.column_stack([np.sin(angle), np.cos(angle)]), math.log(self.n_places * period)

    @functools.cached_property
    def drifts(self) -> Drifts:
        """A slope and a curve; a settling from the start; a slow and a fast recovery from the
        clearest change; a change too near either end to be reported; and last, a cycle."""
        n, time = len(self), self.time
        rest = self.values - self.values.mean() - time * (time @ self.values) / (time @ time)
        slowest = _FEWEST_CYCLES * _OVERSAMPLING
        power = np.abs(np.fft.rfft(rest, _OVERSAMPLING * n))[slowest:]
        cycle, cost = self.cycle(_OVERSAMPLING * n / (slowest + power.astype(np.float32).argmax()))
        end = np.maximum(1 - np.arange(n) / max(self.min_size - 1, 1), 0)
        slow, fast = n / 4, n / 16  # time constants
        decays = -np.expm1(-np.arange(n)[:, None] / [slow, fast])
        recoveries = decays[(np.arange(n) - self.onset).clip(0)]
        after = recoveries[self.onset :] - recoveries[self.onset :].mean(axis=0)
        recoveries *= self.values[self.onset :] @ after < 0  # that change is a rise
        slope, at_end = -math.log(SLOPE_ODDS), math.log(n / self.min_size)
        abrupt = slope + math.log(self.n_places)  # or it would stand in for a change
        terms = [
            (time, slope),
            (time**2, slope),
            (decays[:, 1] * (fast > 1), abrupt),  # or it would fit a lone value
            *((column, abrupt) for column in recoveries.T),
            (end, at_end),
            (end[::-1], at_end),
            (cycle, cost - math.log(self.drift_odds)),
        ]
        columns, costs = zip(*terms, strict=True)
        owner = np.append(np.arange(len(terms)), len(terms) - 1)
        return Drifts(np.column_stack(columns), owner, np.array(costs))

    def fit(self, changes: np.ndarray, drifts: Drifts | None = None) -> Fit:
        drifts, count = drifts or self.drifts, len(changes)
        fixed = np.column_stack(
            [self.error, np.vander(self.time, self.forms[0].parts, increasing=True), self.design]
        )
        columns = np.column_stack([fixed, self.columns(changes), drifts.columns, self.values])
        columns = np.ascontiguousarray(columns)
        owner = np.append(np.full(self.n_fixed, -1), np.arange(count).repeat(self.forms[0].parts))
        gram, log_determinant = grams(self.noises, columns, self.level, self.extra)
        errors = np.arange(self.error.shape[1])
        gram[errors, errors] += 1  # each error's prior, as one more value
        terms = Terms(
            gram=gram,
            log_weight=self.log_prior - log_determinant / 2,
            owner=np.append(owner, count + drifts.owner),
            cost=np.append(self.costs(changes), drifts.cost),
            has_known_date=np.isin(changes[:, START], self.known_dates),
            n_changes=count,
            n_values=len(self) + len(errors),
            n_places=float(self.n_places),
        )
        return Fit(changes, terms, columns)
