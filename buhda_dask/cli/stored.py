"""`buhda show` and `buhda status`: commands about an output."""

import contextlib
import json
from typing import Any

import xarray as xr

from .._errors import InputError, require
from ..io.places import Place
from ..io.stored_results import open_result
from ..io.writers import check_choice, check_suits, output_kind
from ..jobs.alert_files import AlertFiles
from ..jobs.job import write_outputs
from ..jobs.output import check_companions, check_target, staging_for
from ..jobs.reporting import Report
from ..jobs.status import state_of
from ..pipeline.run import open_runner
from ..results.view import View
from ..watch.alerts import alert_table, as_changes, rows_since
from ..watch.dataset import is_watch
from ..watch.migration import current
from . import console
from .arguments import check_labels_are_used, picture_place, report_of, storage_options
from .monitor import print_alerts


def show(**given: Any) -> None:
    """Carry out `buhda show` for a result or a watch, given click's parsed options."""
    console.set_up(quiet=True)
    storage = storage_options(given["storage_option"])
    source = Place.of(given["result"], storage)
    picture = picture_place(given["plot"], storage)
    opened = open_result(given["result"], storage_options=storage)
    check_labels_are_used(given)
    report = report_of(given, storage)
    since = given["since"]
    target = Place.of(given["output"], storage) if given["output"] else None
    inputs = [source, *(Place.of(given[n], storage) for n in ("labels", "where") if given[n])]
    if picture is not None:
        require("matplotlib", "plot")
        check_target(picture, inputs, overwrite=True)
    with contextlib.ExitStack() as stack:
        if is_watch(opened):
            watch = current(opened)
            files = AlertFiles(target, since, report)
            files.check_targets(inputs, given["overwrite"])
            files.check_suits(watch)
            files.write(watch, True, lambda: None)
            rows = rows_since(watch, since or "last")
            print_alerts(alert_table(watch, files.chosen(watch, rows)), given["as_json"])
            view = picture and report.select(View(as_changes(watch, rows if since else None)))
        elif since is not None:
            raise InputError(f"--since chooses among a watch's alerts, and {source} is a result")
        else:
            _check_outputs(View(opened), report, target, inputs, given["overwrite"])
            view = View(_converted(opened, report, target, stack))
            console.print_result(view.result, given["as_json"])
        if picture is not None and view:
            from ..plots.summary import save_summary

            save_summary(view, None, picture, report.choice)


def _check_outputs(
    view: View, report: Report, target: Place | None, inputs: list[Place], overwrite: bool
) -> None:
    report.check(view.template, view.band_names)
    check_choice(report.choice, output_kind(target) if target else None, view)
    if target is not None:
        check_suits(output_kind(target), view)
        check_target(target, inputs, overwrite)
        check_companions(target, view, inputs, overwrite)
    if report.areas is not None:
        check_target(report.areas, [*inputs, target] if target else inputs, overwrite)


def _converted(
    result: xr.Dataset, report: Report, target: Place | None, stack: contextlib.ExitStack
) -> xr.Dataset:
    """Write the outputs, and return the chosen changes."""
    staging = stack.enter_context(staging_for(target)) if target else None
    with open_runner(True, None) as runner:
        return write_outputs(result, report, staging, runner, stack)


def status(output: str, as_json: bool, storage_option: tuple[str, ...]) -> int:
    console.set_up(quiet=True)
    word, detail = state_of(Place.of(output, storage_options(storage_option)))
    print(json.dumps({"status": word, "detail": detail}) if as_json else f"{word}: {detail}")
    return int(word != "done")
