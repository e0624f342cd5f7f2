"""A night of a watch: take in the new files, write the alerts, and then replace the state.

In that order, a run that dies has either finished or left the state as it was. Run again, it then
writes the same alerts once more to the same file.
"""

import contextlib
import hashlib
import json
import os
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from distributed import Client

from .._errors import BrokenOutputError, ExistingOutputError, InputError, input_logger, listed, warn
from ..engine.pool import Runner
from ..inputs.options import Options
from ..inputs.request import make_request
from ..inputs.times import choose_dim, spelled
from ..io import companions
from ..io.months import months_of, within_months
from ..io.opening import open_panel
from ..io.places import Place
from ..io.stored_results import open_result
from ..io.writers import as_csv, as_json, check_suits, output_kind, write_file
from ..pipeline.run import open_runner
from ..results.largest import Choice
from ..results.view import View
from ..watch.alerts import alerts_of, as_changes
from ..watch.arrivals import arrivals_of
from ..watch.dataset import ALPHA
from ..watch.starting import check_direction, start_watch
from ..watch.updating import updated
from .output import Staging, check_target
from .status import Claim

_KINDS = ("csv", "json", "geotiff", "geopackage", "geojson")
_GIVEN, _FILES = "command_options", "files_seen"


@dataclass(frozen=True)
class Night:
    inputs: list[Place]
    state: Place
    output: Place | None
    opening: dict[str, Any]  # for `open_panel`
    watching: dict[str, Any]  # for `monitor`, with the mask as a path. None where not given
    min_pixels: int
    scratch: str | None
    progress: bool | None

    def check_targets(self) -> None:
        if self.state.suffix != ".zarr":
            raise InputError(f"the state is a zarr store: end the name of {self.state} in .zarr")
        if self.output is not None:
            if output_kind(self.output) not in _KINDS:
                raise InputError("alerts go to .csv, .json, .tif, .gpkg or .geojson: choose one")
            check_target(self.output, [*self.inputs, self.state], overwrite=True)
        check_target(self.state, self.inputs, overwrite=True)


def keep_watch(
    night: Night,
    connect: Callable[[], contextlib.AbstractContextManager[Client | None]],
    report: Callable[[pd.DataFrame | None], None],
) -> None:
    """`report` is given the alerts, or None if no date is new."""
    with Claim(night.state, uuid.uuid4().hex) as claim, contextlib.ExitStack() as stack:
        # This also mends a state whose replacing was cut short.
        staging = stack.enter_context(contextlib.closing(Staging(night.state, claim, Choice())))
        watch = _stored(night)
        seen = {} if watch is None else json.loads(watch.attrs.get(_FILES, "{}"))
        stamps = {place: _stamp(place) for place in night.inputs}
        fresh = [p for p, stamp in stamps.items() if not stamp or seen.get(_key(p)) != stamp]
        begin = (
            None
            if not fresh
            else _first(night)
            if watch is None
            else _later(night, watch, fresh, seen)
        )
        if begin is None:
            report(None)
        else:
            runner = stack.enter_context(
                open_runner(True, night.progress, stack.enter_context(connect()))
            )
            claim.progress = runner.progress
            runner.wait_for_workers()
            staging.check_workers(runner)
            after = begin(runner, stack)
            after.attrs[_FILES] = json.dumps(seen | {_key(p): stamps[p] for p in fresh})
            staged = staging.stage(after, runner)
            alerts = alerts_of(staged)
            _write(night, staged, alerts, claim)
            report(alerts)
            staging.commit()
    claim.release()


def _key(place: Place) -> str:
    """By its name alone, since an archive may move."""
    return hashlib.sha256(place.name.encode()).hexdigest()[:12]


def _stamp(place: Place) -> str:
    """It changes when the file does. A folder has none, as it may grow unnoticed."""
    if place.is_folder():
        return ""
    info = place.fs.info(place.url)
    changed = info.get("mtime") or info.get("ETag") or info.get("LastModified")
    return changed and hashlib.sha256(f"{info['size']} {changed}".encode()).hexdigest()[:8]


def _stored(night: Night) -> xr.Dataset | None:
    if not (night.state.exists() and night.state.names()):
        return None
    watch = open_result(night.state.url, storage_options=night.state.options)
    if "buhda_state_format" not in watch.attrs:
        raise ExistingOutputError(f"{night.state} is a result, not a state: choose another name")
    given, stored = _given(night), json.loads(watch.attrs.get(_GIVEN, "null"))
    if stored is None:  # it was made by `monitor`, which records these
        stored = given | {name: watch.attrs.get(name) for name in ("alpha", "direction", "season")}
    other = [
        f"--{name.replace('_', '-')} is {value or 'unset'}, and was {stored.get(name) or 'unset'}"
        for name, value in given.items()
        if value != stored.get(name) and (name in night.opening or value is not None)
    ]
    if other:
        raise InputError(
            f"the options contradict {night.state}: {'; '.join(other)}. Give those that it was "
            "made with, or start another state"
        )
    return watch


def _given(night: Night) -> dict[str, Any]:
    """As a state stores them. Files count by their names."""
    options: dict[str, Any] = {
        name: value or None for name, value in (night.opening | night.watching).items()
    }
    for name in ("mask", "qa"):
        options[name] = options[name] and os.path.basename(options[name])
    if (season := options["season"]) is not None:
        periods = season if isinstance(season, list) else [season]
        options["season"] = ",".join(f"{p:g}" if isinstance(p, float) else p for p in periods)
    return dict(json.loads(json.dumps(options)))


Begin = Callable[[Runner, contextlib.ExitStack], xr.Dataset]


def _opened(night: Night, places: list[Place], **other: Any) -> xr.DataArray:
    options: dict[str, Any] = (
        night.opening | other | {"scratch": night.scratch, "storage_options": places[0].options}
    )
    return open_panel([place.url for place in places], **options)


def _first(night: Night) -> Begin:
    panel, asked = _opened(night, night.inputs), night.watching
    options = Options(
        each=True,
        season=asked["season"],
        bands=asked["bands"],
        mask=asked["mask"] and companions.read_mask(asked["mask"], panel, night.state.options),
        alpha=ALPHA if asked["alpha"] is None else asked["alpha"],
        seed=asked["seed"] or 0,
        scratch=night.scratch,
    )
    request, choice = (
        make_request(panel, night.opening["dim"], options),
        Choice(asked["direction"], asked["band"]),
    )
    check_direction(choice, request)
    if night.output is not None:
        check_suits(output_kind(night.output), request.panel)
    given = {_GIVEN: json.dumps(_given(night) | {"alpha": options.alpha})}
    return lambda runner, stack: start_watch(request, choice, runner, stack).assign_attrs(given)


def _later(
    night: Night, watch: xr.Dataset, fresh: list[Place], seen: dict[str, str]
) -> Begin | None:
    if night.output is not None:
        check_suits(output_kind(night.output), View(as_changes(watch)))
    panel = _opened(night, fresh, months=None)
    if night.opening["months"]:
        months, time = (
            months_of(night.opening["months"]),
            panel[choose_dim(panel, night.opening["dim"])],
        )
        if not time.dt.month.isin(months).any():
            return None
        panel = within_months(panel, night.opening["dim"], months)
    array, late, repeated = arrivals_of(watch, panel, counts_on=False)
    # A file that has grown repeats its old dates. One of a new name holds unseen values.
    unseen = np.append(late, repeated) if not any(_key(p) in seen for p in fresh) and seen else late
    if len(unseen):
        last = spelled(watch[watch.attrs["time_coordinate"]].values[-1])
        warn(
            f"{listed(map(spelled, np.unique(unseen)))} came late, as the watch has reached "
            f"{last}, and cannot count. To take that in, remove {night.state} and run again"
        )
    if not len(array):
        return None
    input_logger.info(
        "new dates: %s", listed(map(spelled, array[watch.attrs["time_coordinate"]].values))
    )
    return lambda runner, stack: updated(watch, array, runner.finish)


def _write(night: Night, watch: xr.Dataset, alerts: pd.DataFrame, claim: Claim) -> None:
    if night.output is None:
        return
    kind = output_kind(night.output)

    def write(path: str) -> None:
        if kind not in ("csv", "json"):
            write_file(as_changes(watch), kind, path, Choice(min_pixels=night.min_pixels))
            return
        content = (as_csv(alerts) if kind == "csv" else as_json(alerts, {}, "alerts")).encode()
        Place(path).write(content)
        if Place(path).read() != content:
            raise BrokenOutputError

    with (
        Claim(night.output, uuid.uuid4().hex) as own,
        contextlib.closing(Staging(night.output, own, Choice())) as staging,
    ):
        claim.check()
        staging.store_file(write)
    own.release()
