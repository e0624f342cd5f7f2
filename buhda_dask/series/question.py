"""What the search is given: the series, and what is asked of every one of them."""

from typing import NamedTuple

import numpy as np

from ..model.noises import Noises
from ..model.panel import Timeline
from .columns import Times


class Batch(NamedTuple):
    """The series come first, so that each one's values lie together."""

    components: np.ndarray  # (series, component, step): whitened across the bands
    weights: np.ndarray  # (series, step), with 0 in gaps
    variance_prior: np.ndarray  # (series, 2): its weight in values, and its value


class NoisePrior(NamedTuple):
    """A series has one of the noises, and one of two priors on its coefficients.

    They are either shrunk towards the panel's, or have a diffuse prior. Each pair of a noise and a
    prior is one *model*. Models are numbered by noise, with the shrunk ones first.
    """

    noises: Noises
    ridges: np.ndarray  # (2, column): the design's prior precision when shrunk, and when not
    log_prior: np.ndarray  # (component, model)


class Question(NamedTuple):
    timeline: Timeline
    times: Times
    log_rates: np.ndarray  # (step): of outliers
    start_costs: np.ndarray  # (step): of a change that starts there, beyond its form's cost
    noise: NoisePrior
    forms: np.ndarray  # from `priors.form_table`
    critical: float
    min_size: int
    end_size: int
    may_recur: bool
    room: int  # for changes
