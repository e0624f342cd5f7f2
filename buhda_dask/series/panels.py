"""Each series' own changes in a whole panel: its usable series, and the priors that it teaches."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..kernels.raw import Raw
from ..model.centring import Centred
from ..model.panel import PanelModel, Timeline
from ..model.usable import usable, usable_tiles
from ..stats.settings import Settings
from ..summary.survey import Survey
from .fitter import Fitter
from .learning import Sample, critical_strength, with_estimated_priors
from .priors import ChangePrior

MAX_CHANGES = 4  # that a series keeps, unless the user says otherwise


class EachModel(NamedTuple):
    """All that a block needs to find its series' changes."""

    panel: PanelModel
    prior: ChangePrior
    n_regressors: int  # the user's columns of the design, whose coefficients are reported
    min_count: int  # the fewest values with which a series is used


class EachFindings(NamedTuple):
    """Of `detect_each`, whose changes are found only when its maps are computed."""

    model: EachModel
    used: int
    infinities: int


def untaught_model(settings: Settings) -> EachModel:
    """Return the model with the default priors, before any sample has been seen."""
    n_steps = len(settings.clock)
    timeline = Timeline.of(settings.clock, settings.design, settings.cycles)
    prior = ChangePrior(
        critical=-math.log10(settings.alpha),
        n_places=float(n_steps),
        forms=settings.forms,
        min_size=settings.min_size,
        max_changes=MAX_CHANGES if settings.max_changes is None else settings.max_changes,
    )
    return EachModel(
        panel=PanelModel.with_default_priors(timeline, settings.n_bands),
        prior=prior,
        n_regressors=0 if settings.design is None else settings.design.shape[1],
        min_count=settings.min_count,
    )


def fit_panel(survey: Survey, settings: Settings) -> EachModel:
    """Learn the priors from the survey's sample, and the strength that a change must reach."""
    model = untaught_model(settings)
    raw = survey.sample
    status = np.empty(raw.values.shape[1], np.uint8)
    if not survey.used:
        return model
    columns, series = usable(
        raw, np.arange(len(status)), status, model.min_count, model.panel.n_bands
    )
    if not len(columns):
        return model
    sample = Sample(series, None if raw.scale is None else raw.scale[columns])
    prior = model.prior._replace(n_places=np.count_nonzero(series.seen) / sample.size)
    panel = with_estimated_priors(sample, model.panel, prior)
    if survey.used > 1:
        n_series = max(survey.used * sample.size // len(status), sample.size)
        changes = Fitter(panel, prior).changes_of(sample.cleaned(panel)).changes
        strengths = changes.strongest(prior.max_changes).strength
        prior = prior._replace(critical=critical_strength(strengths, n_series, settings.alpha))
    return model._replace(panel=panel, prior=prior)


def tiles_of(
    raw: Raw, status: np.ndarray, model: EachModel
) -> Iterator[tuple[np.ndarray, Centred]]:
    return usable_tiles(raw, status, model.min_count, model.panel.n_bands)
