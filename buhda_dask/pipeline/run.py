"""One detection, from a checked request to the result."""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da
import dask.base
import numpy as np
import xarray as xr
from distributed import Client

from .._errors import warn
from .._jit import is_first_run
from .._tuning import INSPECTED_SERIES
from ..engine.cluster import Cluster
from ..engine.journal import Journal
from ..engine.plan import Needs, Plan, make_plan
from ..engine.pool import Pool, Runner, Session
from ..engine.progress import Progress, logger
from ..engine.reading import Reader
from ..engine.source import Source
from ..engine.threads import Threads
from ..engine.transposing import SlabLostError
from ..inputs.inspection import description, note_gaps
from ..inputs.periods import warn_if_seasonal
from ..inputs.request import Request
from ..paper.sums import BYTES_A_VALUE
from ..results.assemble import assemble
from ..series.panels import EachFindings
from ..stats.findings import Findings
from ..stats.settings import FEWEST_STEPS, Settings
from ..summary.reading import surveyed
from ..summary.survey import Survey
from .choices import as_the_sample_shows, with_calendar
from .components import for_scores, scores_by_slabs
from .each import analyse_each, each_mappers
from .grouped import analyse_groups
from .maps import Layers, group_mappers, series_maps, whole_mappers
from .whole import analyse

_ATTEMPTS = 3


def current_client() -> Client | None:
    owner = getattr(dask.base.get_scheduler(), "__self__", None)
    return owner if isinstance(owner, Client) else None


@contextlib.contextmanager
def open_runner(lazy: bool, show: bool | None, client: Client | None = None) -> Iterator[Runner]:
    """An array in memory stays here: sending it to a cluster would take longer than the method."""
    client = (client or current_client()) if lazy else None
    get = dask.base.get_scheduler() if lazy and client is None else None
    with Progress(show) as progress:
        runner = Threads(progress, get) if client is None else Cluster(progress, client)
        with contextlib.closing(runner):
            yield runner


def is_lazy(request: Request) -> bool:
    return isinstance(request.panel.values, da.Array)


def _needs(settings: Settings) -> Needs:
    has_design = settings.design is not None
    if settings.robust:
        return Needs(4, more_buffers=has_design, keeps=False)
    return Needs(BYTES_A_VALUE, INSPECTED_SERIES, more_buffers=1 + has_design, may_refit=has_design)


def plan_for(request: Request, runner: Runner) -> Plan:
    """Return the memory plan of a request on this runner's workers."""
    values = request.values
    groups = request.groups
    scratch = request.options.scratch_folder
    needs = _needs(request.settings)
    if groups is not None:
        tiles = tuple((groups.tiles or {}).get(dim, 1) for dim in request.panel.series_dims)
        # A kill loses the blocks that are under way, so a checkpoint asks for many.
        blocks = 4 if request.options.checkpoint is None else 20
        needs = needs._replace(keeps=False, blocks_a_thread=blocks, align=tiles or None)
    return make_plan(values, needs, runner.resources(scratch), scratch)


def run(
    request: Request,
    runner: Runner,
    open_journal: Callable[[], Journal],
    caller: contextlib.ExitStack | None = None,
) -> xr.Dataset:
    """`caller` sweeps up the scratch data of any worker that is killed while the maps are made."""
    plan = plan_for(request, runner)
    for line in plan.lines:
        logger.info(line, extra={"stage": "plan"})
    if is_first_run():
        runner.progress.note("the first run also compiles the kernels, for up to a minute")
    return _choose_and_run(request, runner, plan, open_journal(), caller)


def _choose_and_run(
    request: Request,
    runner: Runner,
    plan: Plan,
    journal: Journal,
    caller: contextlib.ExitStack | None,
) -> xr.Dataset:
    # `segment` decides after its one read. Groups are finished as they are read, so they cannot.
    if request.options.has_auto and (
        request.groups is not None or not request.settings.finds_epochs
    ):
        request = _chosen(request, _survey(request, runner, plan), runner)
        plan = plan_for(request, runner)
    return _run(request, runner, plan, journal, caller)


def _run(
    request: Request,
    runner: Runner,
    plan: Plan,
    journal: Journal,
    caller: contextlib.ExitStack | None,
) -> xr.Dataset:
    reader = _reader(request, plan)
    if caller is not None:
        caller.callback(reader.close)
    with contextlib.ExitStack() as stack:
        stack.callback(reader.close)
        session = Session(runner, plan.storage, journal)
        attempts = 1
        while True:
            source = _source(request, reader)
            try:
                chosen, findings, mappers = _analyse(request, source, session, plan, stack)
                break
            except SlabLostError:
                if (attempts := attempts + 1) > _ATTEMPTS:
                    raise
                logger.info("a worker has left with scratch data: reading again")
    # Tasks of their own: the scheduler may not yet have let go of those whose files are gone.
    source = _source(request, reader)
    maps = series_maps(source, *mappers, None if is_lazy(request) else runner)
    return assemble(chosen, findings, maps)


def _reader(request: Request, plan: Plan) -> Reader:
    panel = request.panel
    return Reader(request.values, plan, panel.origin, tuple(map(str, panel.array.dims)))


def _source(request: Request, reader: Reader) -> Source:
    values = reader.blocks()
    groups = request.groups
    own = request.own_confounds
    own = own and own._replace(shared=request.settings.design)
    source = Source(
        values, request.mask, request.scale, find_gaps=request.gap_finder, adjustment=own
    )
    return source if groups is None else replace(source, labels=groups.codes, grid=groups.grid)


def _survey(request: Request, runner: Runner, plan: Plan) -> Survey:
    """From a read of its own, since the season decides how the next prepares each series."""
    settings = request.settings
    session = Session(runner, plan.storage, Journal())
    with contextlib.closing(_reader(request, plan)) as reader:
        source = replace(_source(request, reader), labels=None, grid=None)
        return surveyed(Pool(source, session), settings.min_count, 0, INSPECTED_SERIES)


def _chosen(request: Request, survey: Survey, runner: Runner) -> Request:
    chosen = as_the_sample_shows(request, survey)
    if request.options.finds_season:
        runner.progress.say(f"season: {', '.join(map(str, chosen.options.periods)) or 'none'}")
    if request.options.segments == "auto":
        runner.progress.say(f"segments: {chosen.options.segments}")
    return chosen


def _analyse(
    request: Request,
    source: Source,
    session: Session,
    plan: Plan,
    stack: contextlib.ExitStack,
) -> tuple[Request, Findings | dict[int, Findings] | EachFindings, tuple[Any, Layers]]:
    """Return the request with its choices made, the findings, and what makes the maps."""
    options = request.options
    chosen = request

    def inspect(survey: Survey) -> Settings:
        nonlocal chosen
        whole = survey if request.groups is None else None  # else it is of one group
        if options.has_auto:
            chosen = _chosen(request, survey, session.runner)
        session.runner.progress.say(description(request.panel, whole))
        note_gaps(*survey.disguised)
        if options.season is None and options.task == "detect" and options.confounds is None:
            warn_if_seasonal(request.panel, survey.sample.values)
        return with_calendar(chosen, request)

    if request.groups is not None:
        grouped = analyse_groups(source, session, request.settings, plan, inspect)
        every = grouped.findings.values()
        _warn_about_values(sum(f.infinities for f in every), any(f.diagnostics for f in every))
        return request, grouped.findings, group_mappers(grouped, request.settings, plan.chunks)
    pool = Pool(source, session, n_series=_count_wanted(request, session.runner))
    if options.each:
        each = analyse_each(pool, request.settings, inspect)
        _warn_about_values(each.infinities, each.used > 0)
        return request, each, each_mappers(each.model, plan.chunks)
    findings = analyse(
        pool,
        with_calendar(request, request),
        inspect,
        partial(_long_scores, request, session, stack),
    )
    _warn_about_values(findings.infinities, bool(findings.diagnostics))
    return chosen, findings, whole_mappers(findings.segments, chosen.settings, plan.chunks)


def _count_wanted(request: Request, runner: Runner) -> int:
    """Return the number of series that the mask leaves."""
    mask = np.ones(1, bool) if request.mask is None else request.mask
    count = runner.finish(mask.sum()) if isinstance(mask, da.Array) else np.count_nonzero(mask)
    return int(count) * math.prod(request.values.shape[1:]) // mask.size


def _long_scores(
    request: Request,
    session: Session,
    stack: contextlib.ExitStack,
    used: np.ndarray,
    dates: np.ndarray,
    wanted: int | bool,
) -> Pool:
    runner = session.runner
    scratch = request.options.scratch_folder
    scores = scores_by_slabs(request.panel.values, runner.finish, used, dates, wanted)
    settings = for_scores(request.settings)
    plan = make_plan(scores, _needs(settings), runner.resources(scratch), scratch)
    reader = Reader(scores, plan, "the component scores", ("step", "component"))
    stack.callback(reader.close)
    source = Source(reader.blocks(), scale=np.ones(1) if settings.known_scale else None)
    return Pool(source, replace(session, storage=plan.storage), "components")


def _warn_about_values(infinities: int, any_used: bool) -> None:
    if infinities:
        warn(f"{infinities:,} infinite values were treated as gaps")
    if not any_used:
        warn(
            f"no series varies over {FEWEST_STEPS} steps or more, so no change can be found: "
            "the result's status shows why each was left out"
        )
