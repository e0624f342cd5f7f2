"""A night of a watch: take in the new scenes, write the alerts, and then replace the state.

In that order, a run that dies has either finished or left the state as it was. The next run then
finds the same alerts, and marks them as new once more.
"""

import contextlib
import json
import os
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pandas as pd
import xarray as xr
from distributed import Client

from .._errors import ExistingOutputError, InputError, counted, redact
from ..io.opening import Opener
from ..io.places import Place
from ..io.stored_results import open_result
from ..pipeline.run import open_runner
from ..watch.alerts import alert_table, rows_since
from ..watch.dataset import check_whole, is_watch
from ..watch.intake import Intake
from ..watch.migration import current
from ..watch.nights import Asked, check_mask, first_night, later_night, rebuilt
from .alert_files import AlertFiles
from .output import Staging, check_target
from .status import Claim

_GIVEN = "command_options"
_MOST_NAMED = 10  # of the files that were set aside


@dataclass(frozen=True)
class Night:
    inputs: list[Place]
    state: Place
    outputs: AlertFiles
    opening: dict[str, Any]  # for `open_panel`
    asked: Asked
    rebuild: bool
    overwrite: bool
    progress: bool | None

    def check_targets(self) -> None:
        if self.state.suffix != ".zarr":
            raise InputError(f"the state is a zarr store: end the name of {self.state} in .zarr")
        self.outputs.check_targets([*self.inputs, self.state], overwrite=True)
        check_target(self.state, self.inputs, overwrite=True)


def keep_watch(
    night: Night,
    connect: Callable[[], contextlib.AbstractContextManager[Client | None]],
    report: Callable[[pd.DataFrame | None], None],
) -> None:
    """`report` is given the run's alerts, or None if nothing is new."""
    with Claim(night.state, uuid.uuid4().hex) as claim, contextlib.ExitStack() as stack:
        # This also mends a state whose replacing was cut short.
        staging = stack.enter_context(contextlib.closing(Staging(night.state, claim)))
        watch = _stored(night)
        _check_output(night, watch)
        opener = Opener(
            **night.opening, scratch=night.asked.scratch, storage_options=night.asked.storage
        )
        intake = Intake(night.inputs, opener, watch)
        if watch is not None and not night.rebuild:
            check_mask(watch, night.asked, intake)
        opened = None if watch is None else intake.fresh(again=night.rebuild)
        after = None
        if watch is None or opened or night.rebuild:
            client = stack.enter_context(connect())
            runner = stack.enter_context(open_runner(True, night.progress, client))
            claim.progress = runner.progress
            runner.wait_for_workers()
            staging.check_workers(runner)
            if watch is None or opened is None:
                after = first_night(intake, night.asked, runner, stack)
                after.attrs[_GIVEN] = json.dumps(_given(night) | {"alpha": after.attrs["alpha"]})
                _check_output(night, after)
            elif night.rebuild:
                after = rebuilt(watch, intake, opened, night.asked, runner, stack)
            else:
                after = later_night(watch, intake, opened, night.asked, runner)
        if after is not None:
            staged = staging.stage(intake.on_record(after), runner)
            night.outputs.write(staged, True, claim.check)
            report(alert_table(staged, night.outputs.chosen(staged, rows_since(staged, "last"))))
            staging.commit()
        elif watch is not None:
            if night.overwrite or not all(place.exists() for place in night.outputs.places):
                night.outputs.write(watch, False, claim.check)
            report(None)
    claim.release()
    if intake.set_aside:
        raise InputError(_told(intake.set_aside))


def _told(set_aside: list[str]) -> str:
    named = ". ".join(set_aside[:_MOST_NAMED])
    more = f". And {len(set_aside) - _MOST_NAMED:,} more" * (len(set_aside) > _MOST_NAMED)
    return f"{counted(len(set_aside), 'input')} set aside, and the rest taken in. {named}{more}"


def _check_output(night: Night, watch: xr.Dataset | None) -> None:
    if not night.overwrite:
        night.outputs.check_are_ours(watch)
    if watch is not None:
        night.outputs.check_suits(watch)


def _stored(night: Night) -> xr.Dataset | None:
    if not (night.state.exists() and night.state.names()):
        return None
    watch = open_result(night.state.url, storage_options=night.state.options)
    if not is_watch(watch):
        raise ExistingOutputError(f"{night.state} is a result, not a state: choose another name")
    watch = current(watch)
    check_whole(watch)
    given = _given(night)
    stored = json.loads(watch.attrs.get(_GIVEN, "null"))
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
    return watch.assign_attrs({_GIVEN: json.dumps(stored)})


def _given(night: Night) -> dict[str, Any]:
    """Return the options as a state stores them: a file by its name, without any credential."""
    asked = night.asked
    watching = {
        n: getattr(asked, n) for n in ("season", "bands", "band", "direction", "alpha", "seed")
    }
    options: dict[str, Any] = {
        name: value or None for name, value in (night.opening | watching).items()
    }
    options["qa"] = options["qa"] and os.path.basename(redact(options["qa"]))
    if (season := options["season"]) is not None:
        periods = season if isinstance(season, list) else [season]
        options["season"] = ",".join(f"{p:g}" if isinstance(p, float) else p for p in periods)
    return dict(json.loads(json.dumps(options)))
