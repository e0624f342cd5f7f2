"""`buhda show` and `buhda status`: commands about an output."""

import contextlib
import json
import uuid

from .._errors import InputError, require
from ..io.places import Place
from ..io.stored_results import open_result
from ..io.writers import check_choice, check_choice_suits, check_suits, output_kind
from ..jobs.alert_files import AlertFile
from ..jobs.output import Staging, check_companions, check_target
from ..jobs.status import Claim, state_of
from ..pipeline.run import open_runner
from ..results.largest import Choice
from ..results.view import View
from ..watch.alerts import as_changes, rows_since, table_of
from ..watch.dataset import is_watch
from ..watch.migration import current
from . import console
from .arguments import picture_place, storage_options
from .monitor import print_alerts


def show(
    result: str,
    as_json: bool,
    plot: str | None,
    output: str | None,
    overwrite: bool,
    direction: str | None,
    band: str | None,
    min_pixels: int,
    tr: float | None,
    since: str | None,
    storage_option: tuple[str, ...],
) -> None:
    console.set_up(quiet=True)
    storage = storage_options(storage_option)
    source, picture = Place.of(result, storage), picture_place(plot, storage)
    opened = open_result(result, storage_options=storage)
    choice = Choice(direction, band, min_pixels, tr)
    target = Place.of(output, storage) if output else None
    check_choice_suits(choice, output_kind(target) if target else None)
    if picture is not None:
        require("matplotlib", "plot")
        check_target(picture, [source], overwrite=True)
    if is_watch(opened):
        watch = current(opened)
        rows = rows_since(watch, since or "last")
        if target is not None:
            check_target(target, [source], overwrite)
            (file := AlertFile(target, since, choice)).check_suits(watch)
            file.write(watch, True, lambda: None)
        print_alerts(table_of(watch, rows), as_json)
        view = View(as_changes(watch, rows if since else None)) if picture else None
    elif since is not None:
        raise InputError(f"--since chooses among a watch's alerts, and {source} is a result")
    else:
        view = View(opened)
        if target is not None:
            _convert(view, source, target, overwrite, choice)
        console.print_result(view.result, as_json)
    if picture is not None and view is not None:
        from ..plots.summary import save_summary

        save_summary(view, None, picture, choice)


def _convert(view: View, source: Place, target: Place, overwrite: bool, choice: Choice) -> None:
    check_suits(output_kind(target), view)
    check_choice(choice, output_kind(target), view)
    check_target(target, [source], overwrite)
    check_companions(target, view, [source], overwrite)
    with (
        Claim(target, uuid.uuid4().hex) as claim,
        contextlib.closing(Staging(target, claim, choice)) as staging,
        open_runner(True, None) as runner,
    ):
        staging.store(view.result, runner)
    claim.release()


def status(output: str, as_json: bool, storage_option: tuple[str, ...]) -> int:
    console.set_up(quiet=True)
    word, detail = state_of(Place.of(output, storage_options(storage_option)))
    print(json.dumps({"status": word, "detail": detail}) if as_json else f"{word}: {detail}")
    return int(word != "done")
