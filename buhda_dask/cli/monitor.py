"""`buhda monitor`."""

from dataclasses import fields
from functools import partial
from typing import Any

import dask
import pandas as pd

from .._errors import InputError, counted
from ..io.finding import find_files, is_path
from ..io.places import Place
from ..io.table_files import as_json
from ..jobs.alert_files import AlertFiles
from ..jobs.connect import Connection
from ..jobs.nightly import Night, keep_watch
from ..watch.nights import Asked
from . import console
from .arguments import check_labels_are_used, report_of, storage_options
from .detect import OPENING

_WATCHING = ("season", "bands", "band", "mask", "confounds", "direction", "alpha", "seed")
_MOST_ROWS = 20  # that are printed


def monitor(**given: Any) -> None:
    """Carry out one run of `buhda monitor`, given click's parsed options."""
    console.set_up(given["quiet"], given["progress"], given["verbose"])
    connection = Connection(**{option.name: given[option.name] for option in fields(Connection)})
    if given["wait"] is not None:
        dask.config.set({"buhda.worker-timeout": given["wait"]})
    if given["transform"] not in (None, "log"):
        raise InputError("a difference needs the date before, which a watch does not keep: use log")
    storage = storage_options(given["storage_option"])
    opening: dict[str, Any] = {name: given.get(name) for name in (*OPENING, "dim")}
    opening["nodata"] = ",".join(given["nodata"]) or None
    inputs = find_files(given["inputs"], storage)
    if is_path(given["qa"]):
        opening["qa"] = Place.of(given["qa"], storage).url
        quality = {place.url for place in find_files(opening["qa"], storage)}
        inputs = [place for place in inputs if place.url not in quality] or inputs
    output = Place.of(given["output"], storage) if given["output"] else None
    check_labels_are_used(given)
    # The watch's own direction and band are in its state. A limit on a size refers to that band.
    has_limit = given["min_jump"] is not None or given["min_before"] is not None
    report = report_of(
        given | {"direction": None, "band": given["band"] if has_limit else None}, storage
    )
    if given["since"] and output is None and report.areas is None:
        raise InputError("--since chooses what -o holds: give that too")
    if given["confound"] and not given["confounds"]:
        raise InputError("--confound names a column of --confounds FILE: give that too")
    asked = Asked(
        **{name: given[name] for name in _WATCHING},
        confound_names=tuple(name for text in given["confound"] for name in text.split(",")),
        scratch=given["scratch"] and Place.of(given["scratch"]).url,
        storage=storage,
    )
    night = Night(
        inputs=inputs,
        state=Place.of(given["state"], storage),
        outputs=AlertFiles(output, given["since"], report),
        opening=opening,
        asked=asked,
        rebuild=given["rebuild"],
        overwrite=given["overwrite"],
        progress=False if given["quiet"] or given["verbose"] else given["progress"],
    )
    night.check_targets()
    keep_watch(
        night,
        partial(connection.open, asked.scratch),
        partial(print_alerts, as_object=given["as_json"]),
    )


def print_alerts(alerts: pd.DataFrame | None, as_object: bool) -> None:
    """None stands for no new date."""
    if as_object:
        print(
            as_json(pd.DataFrame() if alerts is None else alerts, {}, "alerts").rstrip(), flush=True
        )
    elif alerts is None or alerts.empty:
        print("no new dates" if alerts is None else "no alerts", flush=True)
    else:
        counts = alerts["alert"].value_counts(sort=False)
        kinds = ", ".join(f"{count:,} {kind}" for kind, count in counts.items())
        rows = alerts.head(_MOST_ROWS).to_string(
            index=False, float_format="{:.10g}".format, formatters=_formats(alerts)
        )
        print(f"{counted(len(alerts), 'alert')}: {kinds}\n{rows}", flush=True)


def _formats(alerts: pd.DataFrame) -> dict[str, Any]:
    return {name: "{:.3g}".format for name in alerts if name.startswith(("jump", "strength"))}
