"""A job: one detection with its output, carried out here or by a driver on the cluster."""

import contextlib
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import xarray as xr
from distributed import Client

from .._errors import InputError, require
from ..engine.pool import Runner
from ..inputs.request import Request
from ..io.places import Place, StorageOptions
from ..io.writers import check_choice, check_suits, output_kind
from ..pipeline.run import is_lazy, open_runner, run
from ..results.view import View
from .checkpoint import open_checkpoint
from .output import SMALL_RESULT, Staging, check_companions, check_target, in_memory, staging_for
from .reporting import Report
from .status import Claim


@dataclass(frozen=True, repr=False)  # Dask logs the arguments of a task that fails
class Job:
    make_request: Callable[[], Request]
    inputs: tuple[Place, ...]  # never to be overwritten
    output: Place | None = None
    plot: Place | None = None
    overwrite: bool = False
    storage_options: StorageOptions = None
    report: Report = field(default_factory=Report)
    name: str = field(default_factory=lambda: uuid.uuid4().hex)

    def check_targets(self) -> None:
        if self.output is not None:
            output_kind(self.output)
            check_target(self.output, self.inputs, self.overwrite)
        if self.report.areas is not None:
            outputs = [] if self.output is None else [self.output]
            check_target(self.report.areas, [*self.inputs, *outputs], self.overwrite)
        if self.plot is not None:
            require("matplotlib", "plot")
            check_target(self.plot, self.inputs, overwrite=True)

    def checked_request(self) -> Request:
        request = self.make_request()
        self.report.check(request.panel, request.band_names)
        check_choice(self.report.choice, output_kind(self.output) if self.output else None, request)
        if self.output is not None:
            check_suits(output_kind(self.output), request.panel)
            check_companions(self.output, request, self.inputs, self.overwrite)
        return request


@contextlib.contextmanager
def claimed(job: Job, detached: bool = False) -> Iterator[Claim | None]:
    """Whatever goes wrong inside is on record for `buhda status`."""
    claim = None if job.output is None else Claim(job.output, job.name, detached)
    if claim is not None and not detached:
        try:
            job.check_targets()  # again: another job may have finished since
        except InputError:
            claim.release()
            raise
    with claim or contextlib.nullcontext():
        yield claim


def carry_out(
    job: Job,
    request: Request,
    claim: Claim | None,
    client: Client | None,
    show: Callable[[xr.Dataset], Any] | None = None,
) -> xr.Dataset:
    """Run a checked request, write its outputs, show and plot them, and release the `claim`."""
    with contextlib.ExitStack() as stack:
        staging = None
        if claim is not None:
            staging = stack.enter_context(contextlib.closing(Staging(claim.output, claim)))
        with open_runner(is_lazy(request), request.options.progress, client) as runner:
            if claim is not None and staging is not None:
                claim.progress = runner.progress
                runner.wait_for_workers()
                staging.check_workers(runner)
            result = run(
                request, runner, partial(open_checkpoint, request, job.storage_options), stack
            )
            stored = write_outputs(result, job.report, staging, runner, stack)
            if show is not None or job.plot is not None:
                stored = _ready_to_show(stored, job, runner)
        try:
            if show is not None:
                show(stored)
            if job.plot is not None:
                from ..plots.summary import save_summary

                save_summary(View(stored), _plotted_data(request), job.plot, job.report.choice)
        finally:  # the output is done, even if it cannot be shown
            stack.close()
            if claim is not None:
                claim.release()
    return result


def write_outputs(
    result: xr.Dataset,
    report: Report,
    staging: Staging | None,
    runner: Runner,
    stack: contextlib.ExitStack,
) -> xr.Dataset:
    """Write the output, if `staging` is given, and the areas. Return the chosen changes."""
    of_areas = report.areas and stack.enter_context(staging_for(report.areas))
    if staging is not None:
        result = staging.store(result, runner, report)
    else:
        if of_areas:
            result = of_areas.keep(result, runner)
        elif report.selects and result.nbytes <= SMALL_RESULT:
            result = in_memory(result, runner)
        result = report.select(View(result)).result
    if of_areas:
        of_areas.store_file(partial(report.write_areas, View(result)))
    return result


def _ready_to_show(result: xr.Dataset, job: Job, runner: Runner) -> xr.Dataset:
    view = View(result)
    needs_maps = job.plot is not None or (view.has_named_series and not view.is_each)
    return in_memory(result, runner) if needs_maps and result.nbytes <= SMALL_RESULT else result


def _plotted_data(request: Request) -> xr.DataArray | None:
    """A few series of a large panel could cost a read of all of it."""
    array = request.panel.array if request.bands is None else request.bands
    return array if array.nbytes <= 4 * SMALL_RESULT else None
