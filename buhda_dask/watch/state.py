"""What a watch remembers of each series, and what it knows of each date."""

from typing import NamedTuple

import numpy as np

LEVEL, RED = 0, 1  # the first terms of the model. The season's follow
RAISED, CONFIRMED, WITHDRAWN = 1, 2, 4  # the bits of `news`


class State(NamedTuple):
    """The series are the last axis, but the first inside the kernel. Steps count the dates seen."""

    centre: np.ndarray  # (band): the first value, which is taken from all others
    terms: np.ndarray  # (band, term): the Kalman filter's estimate
    covariance: np.ndarray  # (pair of terms): of its error, in units of the white noise's variance
    redness: np.ndarray  # the slow noise's variance in those units; NaN for a masked series
    squares: np.ndarray  # (band, other band): sums of the scaled innovations' products
    freedom: np.ndarray  # and their number
    last_surprise: np.ndarray  # (band): the last innovation
    # The candidate: a jump at one step, which may yet be confirmed.
    onset: np.ndarray  # -1 for none
    support: np.ndarray  # the values that fit it
    imprint: np.ndarray  # (term): how much of a jump of 1 the filter has taken in
    precision: np.ndarray  # of its size
    size: np.ndarray  # (band)
    log_odds: np.ndarray
    is_raised: np.ndarray
    # The last confirmed alert, and what the last update did.
    alerts_confirmed: np.ndarray
    confirmed_onset: np.ndarray
    confirmed_step: np.ndarray
    confirmed_size: np.ndarray  # (band)
    confirmed_odds: np.ndarray
    withdrawn_onset: np.ndarray
    news: np.ndarray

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
    **dict.fromkeys(("centre", "last_surprise", "size", "confirmed_size"), ("band",)),
    "terms": ("band", "term"),
    "covariance": ("term_pair",),
    "squares": ("band", "other_band"),
    "imprint": ("term",),
}
_START: dict[str, tuple[float, str]] = {
    **dict.fromkeys(("onset", "confirmed_onset", "confirmed_step", "withdrawn_onset"), (-1, "i4")),
    **dict.fromkeys(("is_raised", "news"), (0, "u1")),
    "centre": (np.nan, "f8"),
    "squares": (0, "f8"),
    "redness": (np.nan, "f4"),
    "alerts_confirmed": (0, "i2"),
}


class Dates(NamedTuple):
    """The model at some dates."""

    first: int  # the step of the first
    basis: np.ndarray  # (date, term)
    elapsed: np.ndarray  # since the date before, in usual steps
    variance: np.ndarray  # of the white noise, over a calm date's

    def only(self, date: int) -> "Dates":
        return Dates(self.first + date, *(part[date : date + 1] for part in self[1:]))  # type: ignore[index]


class Rule(NamedTuple):
    """When an alert is raised and confirmed."""

    critical: float  # log odds
    outliers: float  # their share of the values
    direction: int  # the sign of the changes that matter; 0 for both
    band: int  # that it refers to
