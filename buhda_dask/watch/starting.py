"""`monitor`: from a history to a watch."""

import contextlib
import json
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._tuning import LEAST_OUTLIERS, SAMPLE_SERIES
from .._version import __version__
from ..engine.journal import Journal
from ..engine.plan import Needs, make_plan
from ..engine.pool import Pool, Runner, Session
from ..engine.reading import Reader
from ..engine.source import Block, Source, regions
from ..inputs.attributes import grid_attributes
from ..inputs.confounds import confound_table
from ..inputs.inspection import description, note_gaps
from ..inputs.options import is_number
from ..inputs.periods import warn_if_seasonal
from ..inputs.request import Request
from ..kernels.raw import Maps
from ..pipeline.choices import as_the_sample_shows
from ..pipeline.maps import series_maps
from ..pipeline.one_thread import one_blas_thread
from ..pipeline.run import is_lazy
from ..results.choice import Choice
from ..results.schema import FORMAT, STATE_FORMAT, coordinates_of
from ..series.panels import fit_panel
from ..stats.settings import FEWEST_STEPS
from ..summary.reading import surveyed
from ..summary.survey import indices_of, sample_size
from .arrivals import magnitudes
from .confounds import Coding
from .dataset import as_watch, grid_mapping, rule_of
from .dates import Calendar
from .history import History, history_of, states_of, usual_fill_value
from .ledger import with_ledger
from .receipts import Receipts, Tally, tallied
from .state import Rows, State
from .timeline import salts_of, steps_among

_STATE_BYTES = 1200  # that an update needs for one band of a series, with its copies


def tally_of(request: Request, runner: Runner) -> Tally:
    """Read the history once, each step as it was given, for its receipts."""
    panel = request.as_given
    if request.bands is None:
        values = panel.values[:, None]
    else:
        values = panel.array.transpose(*request.bands.dims).data
        values = values if request.panel.series_dims else values[..., None]
    spans = np.zeros((2, len(values)), int)
    tally = tallied(values, None, spans, salts_of(panel.labels))
    runner.progress.stage = "reading"
    return tally if isinstance(tally, Tally) else runner.finish(tally)


def start_watch(
    request: Request,
    choice: Choice,
    tally: Tally,
    runner: Runner,
    caller: contextlib.ExitStack | None = None,
) -> xr.Dataset:
    """`caller` sweeps up scratch data, once the lazy states have been computed."""
    values = request.values
    options = request.options
    needs = Needs(
        max(4, _STATE_BYTES // len(request.panel.labels)), sample_size(len(values)), keeps=False
    )
    plan = make_plan(
        values, needs, runner.resources(options.scratch_folder), options.scratch_folder
    )
    reader = Reader(values, plan, request.panel.origin, tuple(map(str, request.panel.array.dims)))
    if caller is not None:
        caller.callback(reader.close)
    pool = Pool(Source(reader.blocks(), request.mask), Session(runner, plan.storage, Journal()))
    with contextlib.closing(reader):
        survey = surveyed(pool, FEWEST_STEPS, options.seed, SAMPLE_SERIES)
    given = survey.sample
    gaps = request.gap_finder(survey.sample.values)
    survey = survey._replace(sample=given._replace(values=gaps.values))
    sampled = max(given.values.shape[1], 1)
    counts = (count * survey.used // sampled for count in (gaps.fill_values, gaps.filled))
    fill_values, filled = counts
    note_gaps(fill_values, filled, about="about " * (survey.used > sampled))
    request, n_bands = as_the_sample_shows(request, survey), request.settings.n_bands
    runner.progress.say(description(request.panel, None))
    if survey.used and options.season is None:
        warn_if_seasonal(request.panel, survey.sample.values[::n_bands])
    with one_blas_thread():
        model = fit_panel(survey, request.settings)
    periods = tuple(map(storable_period, request.options.periods))
    calendar = Calendar.of(request.panel, periods, model.panel.timeline.variance)
    frame = _frame(
        request,
        choice,
        calendar,
        max(float(model.panel.timeline.outlier_rate.min()), LEAST_OUTLIERS),
    )
    frame["sample_index"] = "sample", indices_of(survey.priority, options.seed)
    labels = request.panel.labels
    panel = request.as_given
    table = pd.DataFrame(index=range(len(labels)))
    if options.confounds is not None:
        table = confound_table(options.confounds, panel.array, labels)
    coding = Coding.of_history(table)
    receipts = Receipts.blank(len(labels)).after(tally, steps_among(labels, labels))
    frame = frame.assign(receipts.variables(frame.attrs["dim"]))
    frame.attrs |= coding.attributes
    frame.attrs["history_end"] = int(np.flatnonzero(tally.given).max(initial=len(labels) // 2))
    frame.attrs["series_used"] = survey.used
    if (fill_value := usual_fill_value(given.values, gaps.values)) is not None:
        frame.attrs["fill_value"] = fill_value
    if sizes := magnitudes(survey.sample.values):
        frame.attrs["magnitudes"] = sizes
    dates = calendar.dates(request.panel, np.arange(len(labels)), coding.columns(table))
    dates = dates._replace(variance=model.panel.timeline.variance)
    history = history_of(survey.sample, model, dates, rule_of(frame), request.gap_finder)
    curve = Calendar.of(request.panel, periods, history.dates.variance).noise_curve
    frame.attrs["noise_curve"] = json.dumps(curve.tolist())
    mappers = {at: partial(_of_block, history=history) for at, _ in regions(plan.chunks)}
    source = Source(reader.blocks(), request.mask)
    state = series_maps(
        source, mappers, history.blank(0)._asdict(), None if is_lazy(request) else runner
    )
    frame = with_ledger(frame, Rows.blank(n_bands), Rows.blank(n_bands))
    return as_watch(frame, state, State(**states_of(given, history)))


def _of_block(block: Block, history: History) -> Maps:
    return states_of(block.raw, history)


def storable_period(period: Any) -> Any:
    if isinstance(period, str):
        return period
    is_steps = is_number(period) and not isinstance(period, np.timedelta64)
    return float(period) if is_steps else f"{pd.Timedelta(period).total_seconds()}s"


def _frame(request: Request, choice: Choice, calendar: Calendar, outliers: float) -> xr.Dataset:
    panel = request.panel
    names = request.band_names
    array = panel.array if request.bands is None else request.bands
    coords = coordinates_of(array, xr.Variable((), 0))
    for name in [n for n, c in coords.items() if panel.dim in c.dims and n != panel.labels_name]:
        del coords[name]
    attrs = {
        "buhda_format": FORMAT,
        "buhda_state_format": STATE_FORMAT,
        "buhda_version": __version__,
        "dim": str(panel.dim),
        "time_coordinate": str(panel.labels_name),
        "time_zone": panel.time_zone,
        "alpha": float(request.options.alpha),
        "direction": choice.sign,
        "bands": None if names is None else str(array.dims[1]),
        "band_index": None
        if choice.band is None
        else list(map(str, names or ())).index(str(choice.band)),
        "season": ",".join(map(str, request.options.periods)) or "none",
        "periods": json.dumps(calendar.periods),
        "usual_step": calendar.usual_step,
        "outlier_share": float(outliers),
        "input_name": None if array.name is None else str(array.name),
        "input_units": units if isinstance(units := array.attrs.get("units"), str) else None,
        "series_dims": json.dumps(list(map(str, panel.series_dims))),
        "seed": request.options.seed,
        "updates": 1,
        **grid_attributes(array),
        **grid_mapping(array),
    }
    return xr.Dataset(coords=coords, attrs={k: v for k, v in attrs.items() if v is not None})
