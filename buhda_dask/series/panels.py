"""Each series' own changes in a whole panel: its usable series, and the priors that it teaches."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..kernels.cleaning import Status
from ..kernels.memory import Arena
from ..kernels.raw import Raw
from ..kernels.sample import Survey
from ..model.centring import Centred, centred
from ..model.panel import PanelModel, Timeline
from ..stats.settings import Settings
from .fitter import Fitter
from .learning import Sample, critical_strength, taught
from .priors import ChangePrior

MAX_CHANGES = 4  # that a series keeps, unless the user says otherwise

_TILE_VALUES = 2**17  # whose arrays stay in the processor's cache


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
    assert settings.clock is not None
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
        panel=PanelModel.untaught(timeline, settings.n_bands),
        prior=prior,
        n_regressors=0 if settings.design is None else settings.design.shape[1],
        min_count=settings.recipe(n_steps).min_count,
    )


def fit_panel(survey: Survey, settings: Settings) -> EachModel:
    """Learn the priors from the survey's sample, and the strength that a change must reach."""
    model = untaught_model(settings)
    raw = survey.sample
    status = np.empty(raw.values.shape[1], np.uint8)
    if not survey.used:
        return model
    columns, series = _usable(raw, np.arange(len(status)), status, model)
    if not len(columns):
        return model
    sample = Sample(series, None if raw.scale is None else raw.scale[columns])
    prior = model.prior._replace(n_places=np.count_nonzero(series.seen) / sample.size)
    panel = taught(sample, model.panel, prior)
    if survey.used > 1:
        n_series = max(survey.used * sample.size // len(status), sample.size)
        changes = Fitter(panel, prior).changes_of(sample.cleaned(panel)).changes
        strengths = changes.strongest(prior.max_changes).strength
        prior = prior._replace(critical=critical_strength(strengths, n_series, settings.alpha))
    return model._replace(panel=panel, prior=prior)


def tiles_of(
    raw: Raw, status: np.ndarray, model: EachModel
) -> Iterator[tuple[np.ndarray, Centred]]:
    """Yield the usable series, some at a time, with their columns in `raw`. Set their `status`.

    Each step of `raw` holds a row for each band. A tile, and whatever `kernels.memory.empty` gives
    beside it, is void once the next is asked for.
    """
    is_wanted = np.ones(len(status), bool) if raw.mask is None else raw.mask
    wanted = np.flatnonzero(is_wanted if raw.scale is None else is_wanted & ~np.isnan(raw.scale))
    width = max(_TILE_VALUES // len(raw.values) // 32, 1) * 32
    arena = Arena()
    for start in range(0, len(wanted), width):
        columns = wanted[start : start + width]
        with arena.lend():
            columns, series = _usable(raw, columns, status, model)
            if len(columns):
                yield columns, series


def _usable(
    raw: Raw, columns: np.ndarray, status: np.ndarray, model: EachModel
) -> tuple[np.ndarray, Centred]:
    """Return those of the columns that can be used, and their series. Set the `status` of all."""
    is_run = columns[-1] - columns[0] == len(columns) - 1
    values = raw.values[:, columns[0] : columns[-1] + 1] if is_run else raw.take(columns).values
    series = centred(values, model.panel.n_bands)
    usable = np.where(series.unit.any(axis=0), Status.USED, Status.CONSTANT)
    status[columns] = np.where(series.counts < model.min_count, Status.TOO_FEW_VALUES, usable)
    used = np.flatnonzero(status[columns] == Status.USED)
    return columns[used], series if len(used) == len(columns) else series.take(used)
