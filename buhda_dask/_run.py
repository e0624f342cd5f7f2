"""One detection, from a checked request to the result."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da
import dask.base
import numpy as np
import xarray as xr
from distributed import Client

from ._errors import warn
from ._jit import is_first_run
from .analysis.components import for_scores, scores_by_slabs
from .analysis.grouped import analyse_groups
from .analysis.settings import Findings, Settings
from .analysis.whole import FEWEST_STEPS, analyse
from .blocks.sample import Survey
from .engine.cluster import Cluster
from .engine.journal import Journal
from .engine.plan import Needs, Plan, make_plan
from .engine.pool import Pool, Runner, Session
from .engine.progress import Progress, logger
from .engine.reading import Reader
from .engine.source import Source
from .engine.threads import Threads
from .jobs.checkpoint import open_checkpoint
from .labels.regressors import warn_if_seasonal
from .labels.request import Request
from .results.assemble import assemble
from .results.series_maps import Layers, group_mappers, series_maps, whole_mappers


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


def _needs(settings: Settings, n_steps: int) -> Needs:
    sum_bytes = settings.recipe(n_steps).dtype(n_steps).itemsize
    return Needs(sum_bytes, settings.design is not None, settings.robust)


def plan_for(request: Request, runner: Runner) -> Plan:
    values, groups, scratch = request.panel.values, request.groups, request.options.scratch_folder
    needs = _needs(request.settings, len(values))
    if groups is not None:
        tiles = tuple((groups.tiles or {}).get(dim, 1) for dim in request.panel.series_dims)
        needs = needs._replace(keeps=False, align=tiles or None)
    return make_plan(values, needs, runner.resources(scratch), scratch)


def run(
    request: Request,
    runner: Runner,
    storage_options: dict[str, Any] | None = None,
    caller: contextlib.ExitStack | None = None,
) -> xr.Dataset:
    """`caller` sweeps up the scratch data of any worker that is killed while the maps are made."""
    panel, plan = request.panel, plan_for(request, runner)
    for line in plan.lines:
        logger.info(line)
    if is_first_run():
        runner.progress.note("the first run also compiles the kernels, for about a minute")
    journal = Journal()
    if request.options.checkpoint is not None:
        journal = open_checkpoint(request, storage_options)
    reader = Reader(panel.values, plan, panel.origin, tuple(map(str, panel.array.dims)))
    source = Source(reader.blocks(), request.mask, request.scale)
    if request.groups is not None:
        source = replace(source, labels=request.groups.codes, grid=request.groups.grid)
    if caller is not None:
        caller.callback(reader.close)
    with contextlib.ExitStack() as stack:
        stack.callback(reader.close)
        findings, mappers = _analyse(
            request, source, Session(runner, plan.storage, journal), plan, stack
        )
    # Tasks of their own: the scheduler may not yet have let go of those whose files are gone.
    source = replace(source, values=reader.blocks())
    maps = series_maps(source, *mappers, None if is_lazy(request) else runner)
    return assemble(request, findings, maps)


def _analyse(
    request: Request, source: Source, session: Session, plan: Plan, stack: contextlib.ExitStack
) -> tuple[Findings | dict[int, Findings], tuple[Any, Layers]]:
    def inspect(survey: Survey) -> None:
        if request.options.season is None and request.options.confounds is None:
            warn_if_seasonal(request.panel, survey)

    if request.groups is not None:
        grouped = analyse_groups(source, session, request.settings, plan.largest_block, inspect)
        _warn_about(list(grouped.findings.values()))
        return grouped.findings, group_mappers(grouped, plan.chunks)
    long_scores = partial(_long_scores, request, session, stack)
    with contextlib.closing(Pool(source, session)) as pool:
        findings = analyse(pool, request.settings, inspect, long_scores)
        held = None if is_lazy(request) else pool.held_here(findings.marking.recipe)
    _warn_about([findings])
    return findings, whole_mappers(findings.marking, plan.chunks, held)


def _long_scores(
    request: Request,
    session: Session,
    stack: contextlib.ExitStack,
    used: np.ndarray,
    dates: np.ndarray,
    wanted: int | bool,
) -> Pool:
    runner, scratch = session.runner, request.options.scratch_folder
    scores = scores_by_slabs(request.panel.values, runner.finish, used, dates, wanted)
    settings = for_scores(request.settings)
    plan = make_plan(scores, _needs(settings, len(dates)), runner.resources(scratch), scratch)
    reader = Reader(scores, plan, "the component scores", ("step", "component"))
    stack.callback(reader.close)
    source = Source(reader.blocks(), scale=np.ones(1) if settings.known_scale else None)
    return Pool(source, replace(session, storage=plan.storage), "components")


def _warn_about(findings: list[Findings]) -> None:
    if infinities := sum(found.infinities for found in findings):
        warn(f"{infinities:,} infinite values were treated as gaps")
    if not any(found.diagnostics for found in findings):
        warn(
            f"no series varies over {FEWEST_STEPS} steps or more, so no change can be found: "
            "the result's status shows why each was left out"
        )
