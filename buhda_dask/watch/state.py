"""What a watch remembers of each series, what it knows of each date, and a row of its ledger.

A *step* is an index into the watch's dates, which are sorted. -1 stands for none.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

LEVEL, RED = 0, 1  # the first terms of the model. The season's and the confounds' follow


class Kind(IntEnum):
    """Of an alert. Tables list them in this order."""

    CONFIRMED = 1
    PROVISIONAL = 2
    WITHDRAWN = 3
    STOPPED = 4
    STUCK = 5


class State(NamedTuple):
    """The series are the last axis, but the first inside the kernel."""

    centre: np.ndarray  # (band): the first value, which is taken from all others
    terms: np.ndarray  # (band, term): the Kalman filter's estimate
    covariance: np.ndarray  # (pair of terms): of its error, in units of the white noise's variance
    redness: np.ndarray  # the slow noise's variance in those units; NaN for a masked series
    squares: np.ndarray  # (band, other band): sums of the scaled innovations' products
    freedom: np.ndarray  # and their number
    last_surprise: np.ndarray  # (band): the last innovation
    # The series' own clock.
    last: np.ndarray  # the step of its last value
    last_value: np.ndarray  # less the centre, and summed over the bands
    last_change: np.ndarray  # from the value before that one
    rounding: np.ndarray  # within which a value is on a line; NaN if chance often puts it there
    is_filled: np.ndarray  # whether the history's gaps had been filled
    last_move: np.ndarray  # the step of the last value that differed from the one before
    longest_pause: np.ndarray  # the most steps that have lain between two such values
    idle: np.ndarray  # STOPPED or STUCK while it is reported so, and else 0
    # The candidate: a jump at one step, which may yet be confirmed.
    before: np.ndarray  # the step of the last value before it
    onset: np.ndarray
    support: np.ndarray  # the values that fit it
    imprint: np.ndarray  # (term): how much of a jump of 1 the filter has taken in
    precision: np.ndarray  # of its size
    size: np.ndarray  # (band)
    level: np.ndarray  # (band): the fitted level before it
    log_odds: np.ndarray
    is_raised: np.ndarray
    raised_in: np.ndarray  # the update that reported it as provisional; 0 if none has
    # The confirmed alerts' count, and the latest of them.
    alerts_confirmed: np.ndarray
    confirmed_onset: np.ndarray
    confirmed_step: np.ndarray
    confirmed_size: np.ndarray  # (band)
    confirmed_odds: np.ndarray

    @classmethod
    def blank(cls, n_bands: int, n_terms: int, n_series: int) -> "State":
        sizes = {"band": n_bands, "other_band": n_bands, "term": n_terms}
        sizes["term_pair"] = n_terms * (n_terms + 1) // 2
        return cls(
            *(
                np.full(
                    (*map(sizes.__getitem__, DIMS.get(name, ())), n_series),
                    *_START.get(name, (0, "f4")),
                )
                for name in cls._fields
            )
        )


DIMS = {
    **dict.fromkeys(("centre", "last_surprise", "size", "level", "confirmed_size"), ("band",)),
    "terms": ("band", "term"),
    "covariance": ("term_pair",),
    "squares": ("band", "other_band"),
    "imprint": ("term",),
}
STEPS = ("last", "last_move", "before", "onset", "confirmed_onset", "confirmed_step")
_START: dict[str, tuple[float, str]] = {
    **dict.fromkeys(STEPS, (-1, "i4")),
    **dict.fromkeys(("longest_pause", "raised_in"), (0, "i4")),
    **dict.fromkeys(("is_raised", "idle", "is_filled"), (0, "u1")),
    "centre": (np.nan, "f8"),
    "squares": (0, "f8"),
    **dict.fromkeys(("redness", "rounding", "last_change"), (np.nan, "f4")),
    "alerts_confirmed": (0, "i2"),
}


class Rows(NamedTuple):
    """Alerts, along the last axis."""

    series: np.ndarray  # an index into the flattened grid
    kind: np.ndarray
    before: np.ndarray  # the step of the last value before it
    onset: np.ndarray  # the step at which it began
    step: np.ndarray  # the step at which it became of this kind
    update: np.ndarray  # the number of the update that reported that, from 1
    size: np.ndarray  # (band)
    level: np.ndarray  # (band): the fitted level before it
    log_odds: np.ndarray

    @classmethod
    def blank(cls, n_bands: int, count: int = 0) -> "Rows":
        return cls(
            series=np.zeros(count, np.int64),
            kind=np.zeros(count, np.uint8),
            before=np.zeros(count, np.int32),
            onset=np.zeros(count, np.int32),
            step=np.zeros(count, np.int32),
            update=np.zeros(count, np.int32),
            size=np.zeros((n_bands, count), np.float32),
            level=np.zeros((n_bands, count), np.float32),
            log_odds=np.zeros(count, np.float32),
        )

    @classmethod
    def joined(cls, parts: list["Rows"]) -> "Rows":
        return cls(*(np.concatenate(column, axis=-1) for column in zip(*parts, strict=True)))

    def take(self, which: np.ndarray | slice) -> "Rows":
        return Rows(*(column[..., which] for column in self))


class Dates(NamedTuple):
    """The model at some images, which are in the order of their dates. Tiles may share a date."""

    steps: np.ndarray  # (image)
    bound: np.ndarray  # (image): a series takes its value if its last step is below this
    basis: np.ndarray  # (image, term)
    variance: np.ndarray  # (image): of the white noise, over a calm date's
    clock: np.ndarray  # (step): the time of each of the watch's dates, in usual steps
    present: int  # the step up to which a series is expected to have reported
    update: int  # the update's number; 0 for the history, which raises no alert

    def only(self, image: int) -> "Dates":
        one = slice(image, image + 1)
        return self._replace(
            steps=self.steps[one],
            bound=self.bound[one],
            basis=self.basis[one],
            variance=self.variance[one],
            present=min(self.present, int(self.steps[image])),
        )


class Rule(NamedTuple):
    """When an alert is raised and confirmed."""

    critical: float  # log odds
    outliers: float  # their share of the values
    direction: int  # the sign of the changes that matter; 0 for both
    band: int  # that it refers to
    fill_value: float = np.nan  # one of the history's that is no customary code, such as 0
