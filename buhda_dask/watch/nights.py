"""From an archive's scenes to a watch: on the first night, on a later one, and in a rebuild."""

import contextlib
import json
import logging
import warnings
from collections import Counter
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from .._errors import InputError, describe, input_logger, listed, warn
from ..engine.pool import Runner
from ..inputs.options import Options
from ..inputs.panel import Panel
from ..inputs.per_series import mask_of
from ..inputs.request import Request, make_request
from ..inputs.times import choose_dim, choose_labels, plain_labels, spelled
from ..io import companions
from ..io.joining import FILE_NUMBER, are_same_units
from ..io.months import within_months
from ..io.places import StorageOptions
from ..results.choice import Choice
from .arrivals import Arrival, arrived, check_magnitude, delivery_of, late_values, told_late
from .confounds import Coding
from .dataset import ALPHA, MASKED, labels_of, series_dims
from .grid import value_dims, with_series_of
from .intake import Intake, Opened
from .rebuilding import dates_on_record, with_ledger_of
from .receipts import Tally, dates_with_values
from .starting import start_watch, tally_of
from .timeline import are_far_ahead, spans_among
from .updating import has_news, in_order, updated


class Asked(NamedTuple):
    """The command's options for `monitor`. Those that were not given are None."""

    season: Any
    bands: Any
    band: str | None
    direction: str | None
    alpha: float | None
    seed: int | None
    mask: str | None  # a path
    confounds: tuple[str, ...]  # names of coordinates, or paths of tables with dates
    confound_names: tuple[str, ...]
    scratch: str | None
    storage: StorageOptions


def _labels(array: xr.DataArray, intake: Intake) -> np.ndarray:
    asked = intake.opener.layout.dim
    return plain_labels(array[choose_labels(array, choose_dim(array, asked), asked)])[0]


def _confounds(asked: Asked, labels: np.ndarray) -> Any:
    if not asked.confounds or all(name.isidentifier() for name in asked.confounds):
        return list(asked.confounds) or None
    return companions.confounds_at(labels, asked.confounds, asked.confound_names, asked.storage)


def _far_ahead(labels: np.ndarray) -> str:
    return (
        f"{listed(map(spelled, np.unique(labels)), 3)} is far ahead of all other dates, and would "
        "hold up every true one before it: correct it. If it is true, and not in the future, the "
        "next date bears it out"
    )


@contextlib.contextmanager
def _unsaid() -> Iterator[None]:
    """For a trial of files that will be opened again."""
    level = input_logger.level
    input_logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "(?!.* waits )")
            yield
    finally:
        input_logger.setLevel(level)


def first_night(
    intake: Intake, asked: Asked, runner: Runner, stack: contextlib.ExitStack
) -> xr.Dataset:
    """Fit the history: all the scenes that are whole and can be read."""
    with _unsaid():
        opened = _usable(intake, asked)
    try:
        request, tally = _history(intake, opened, asked, runner)
    except InputError:
        raise
    except Exception:  # some file opens, and fails further on
        with _unsaid():
            opened = [o for o in opened if intake.attempt(o.scene, partial(_read, o, runner))]
        request, tally = _history(intake, opened, asked, runner)
    for one in opened:
        intake.took_in(one)
    return start_watch(request, Choice(asked.direction, asked.band), tally, runner, stack)


def _read(opened: Opened, runner: Runner) -> bool:
    runner.finish(opened.array.count())
    return True


def _usable(intake: Intake, asked: Asked) -> list[Opened]:
    """Return the scenes that open, with the layers and the units of most, and are not far ahead."""
    if not intake.scenes:
        raise InputError("no file holds the layers that were asked for: check --var and the glob")
    layers = Counter(scene.layers for scene in intake.scenes)
    intake.scenes.sort(key=lambda scene: (-layers[scene.layers], -len(scene.layers)))
    opened = intake.fresh()
    opened = [
        one
        for one in opened
        if intake.attempt(one.scene, lambda o=one: [_confounds(asked, _labels(o.array, intake))])  # type: ignore[misc]
    ]
    units = Counter(one.array.attrs.get("units") for one in opened)
    usual = max(units, key=units.__getitem__, default=None)
    for one in [one for one in opened if not _has_units(one.array, usual)]:
        intake.put_aside(one.scene, f"its units are {one.array.attrs['units']!r}, not {usual!r}")
    return [one for one in opened if _has_units(one.array, usual)]


def _has_units(array: xr.DataArray, units: Any) -> bool:
    own = array.attrs.get("units")
    return not (isinstance(own, str) and isinstance(units, str)) or are_same_units(own, units)


def _history(
    intake: Intake, opened: list[Opened], asked: Asked, runner: Runner
) -> tuple[Request, Tally]:
    """Open the scenes as one panel, and read it once."""
    if not opened:
        raise InputError(intake.set_aside[0] if intake.set_aside else "no scene is whole yet")
    dim = intake.opener.layout.dim
    files = {place.url: place for one in opened for place in one.scene.files}
    quality = {place.url: place for one in opened for place in one.scene.quality}
    array = intake.opener.open_all_months([*files.values()], [*quality.values()], intake.precedent)
    array = array.drop_vars(FILE_NUMBER, errors="ignore")
    if intake.opener.months is not None:
        array = within_months(array, dim, intake.opener.months)
    request = _request(array, intake, asked)
    tally = tally_of(request, runner)
    labels = request.panel.labels
    dated = labels[tally.given > 0]
    wrong = dated[are_far_ahead(dated[: len(dated) // 2 + 1], dated)] if len(dated) > 4 else []
    if not len(wrong):
        return request, tally
    for k, one in enumerate(opened):
        if len(own := np.intersect1d(_labels(one.array, intake), wrong)):
            intake.put_aside(one.scene, _far_ahead(own))
            opened[k] = one._replace(stamps=[])
    is_kept = ~np.isin(labels, wrong)
    array = array.isel({choose_dim(array, dim): np.flatnonzero(is_kept)})
    return _request(array, intake, asked), tally.take(is_kept)


def _request(array: xr.DataArray, intake: Intake, asked: Asked) -> Request:
    options = Options(
        each=True,
        season=asked.season,
        bands=asked.bands,
        confounds=_confounds(asked, _labels(array, intake)),
        mask=asked.mask and companions.read_mask(asked.mask, array, asked.storage),
        alpha=ALPHA if asked.alpha is None else asked.alpha,
        seed=asked.seed or 0,
        scratch=asked.scratch,
    )
    request = make_request(array, intake.opener.layout.dim, options)
    Choice(asked.direction, asked.band).check(request.band_names)
    return request


def _arrivals(
    watch: xr.Dataset, intake: Intake, opened: list[Opened], asked: Asked, runner: Runner
) -> tuple[xr.Dataset, list[tuple[Opened, Arrival]]]:
    """Read each scene. Return the watch with any new series, and the scenes that can be used."""

    def read(watch: xr.Dataset, one: Opened) -> tuple[xr.Dataset, Arrival]:
        confounds = _confounds(asked, _labels(one.array, intake))
        delivery = delivery_of(watch, one.array, confounds, counts_on=False)
        watch = with_series_of(delivery.array, watch)
        arrival = arrived(watch, delivery, runner.finish)
        check_magnitude(watch, arrival)
        return watch, arrival

    runner.progress.stage = "reading"
    found = []
    for one in opened:
        if answer := intake.attempt(one.scene, partial(read, watch, one)):
            watch = answer[0]
            found.append((one, answer[1]))
    known = dates_with_values(watch)
    dated = [arrival.delivery.labels[arrival.tally.has_news] for _, arrival in found]
    labels = np.concatenate(dated) if dated else known[:0]
    wrong = labels[are_far_ahead(known, labels)]
    usable = []
    for one, arrival in found:
        if (is_wrong := np.isin(arrival.delivery.labels, wrong)).any():
            intake.put_aside(one.scene, _far_ahead(arrival.delivery.labels[is_wrong]))
        else:
            intake.took_in(one)
        if not is_wrong.all():
            usable.append((one, arrival.take(~is_wrong)))
    return watch, usable


def later_night(
    watch: xr.Dataset, intake: Intake, opened: list[Opened], asked: Asked, runner: Runner
) -> xr.Dataset | None:
    """Return None if the scenes hold nothing that is new."""
    watch, found = _arrivals(watch, intake, opened, asked, runner)
    for one, arrival in found:
        if (late := late_values(watch, arrival, one.is_known)).any():
            told = told_late(late, arrival.delivery.labels)
            warn(f"{one.scene.name}: {told}. To take that in, run once with --rebuild")
    arrivals = [arrival for _, arrival in found]
    if not has_news(watch, arrivals):
        return None
    dates = np.concatenate([a.delivery.labels[a.tally.has_news] for a in arrivals])
    input_logger.info("new values of: %s", listed(map(spelled, pd.unique(dates))) or "no date")
    runner.progress.stage = "filtering"
    return updated(watch, arrivals, runner.finish)


def _template(watch: xr.Dataset) -> Panel:
    """Return a panel of one step on the watch's grid."""
    image = watch["status"].transpose(*series_dims(watch))
    image.attrs = image.attrs | {k: v for k, v in watch.attrs.items() if k.startswith("nifti")}
    array = image.expand_dims(watch.attrs["dim"])
    return Panel(array, watch.attrs["dim"], None, array.dims)


def _read_mask(watch: xr.Dataset, asked: Asked) -> xr.DataArray:
    panel = _template(watch)
    if asked.mask is None:
        return panel.array[0] != MASKED
    mask: Any = mask_of(companions.read_mask(asked.mask, panel.array, asked.storage), panel)
    return panel.array[0].copy(data=np.broadcast_to(mask, panel.array.shape[1:]))


def check_mask(watch: xr.Dataset, asked: Asked, intake: Intake) -> None:
    """The state holds the mask. One that differs from it is set aside, and the watch goes on."""
    if asked.mask is None:
        return
    try:
        count = int((_read_mask(watch, asked) == (watch["status"] == MASKED)).sum())
    except InputError as error:
        intake.set_aside.append(f"the state's own mask was used: {describe(error)}")
        return
    if count:
        intake.set_aside.append(
            f"--mask differs in {count:,} series from the mask that the state holds, which was "
            "used: to change it, run once with --rebuild"
        )


def rebuilt(
    old: xr.Dataset,
    intake: Intake,
    opened: list[Opened],
    asked: Asked,
    runner: Runner,
    stack: contextlib.ExitStack,
) -> xr.Dataset:
    """Fit the same history again, on the same grid, and take in all that follows it."""
    old, found = _arrivals(old, intake, opened, asked, runner)
    history = []
    later = []
    known = labels_of(old)
    for _, arrival in found:
        is_history = spans_among(known, arrival.delivery.labels)[0] <= old.attrs["history_end"]
        history += [arrival.take(is_history)] if is_history.any() else []
        later += [arrival.delivery.take(~is_history)] if not is_history.all() else []
    dates = [a.delivery.labels for a in history]
    n_dates = len(pd.unique(np.concatenate(dates))) if dates else 0
    if 2 * n_dates < (expected := len(pd.unique(known[: old.attrs["history_end"] + 1]))):
        raise InputError(
            f"--rebuild needs the archive, which has {n_dates} of the history's {expected} dates: "
            "give the others too. The state is as it was"
        )
    request, choice = _request_like(old, history, asked)
    watch = start_watch(request, choice, tally_of(request, runner), runner, stack)
    arrivals = [arrived(watch, delivery, runner.finish) for delivery in later]
    watch = updated(watch, arrivals, runner.finish, dates_on_record(old))
    kept = {n: old.attrs[n] for n in ("command_options", "migrated_from") if n in old.attrs}
    return with_ledger_of(old, watch).assign_attrs(kept)


def _request_like(old: xr.Dataset, history: list[Arrival], asked: Asked) -> tuple[Request, Choice]:
    """Return the request that made a watch, for the history as the archive now has it."""
    attrs = old.attrs
    dims = value_dims(old)
    values, _, labels, confounds = in_order(old, history)
    values = values if "bands" in attrs else values[:, 0]
    coords = {n: c for n, c in old.coords.items() if attrs["dim"] not in c.dims}
    name = attrs["time_coordinate"]
    time: Any = labels
    if "time_zone" in attrs:
        time = pd.DatetimeIndex(labels, tz="UTC").tz_convert(attrs["time_zone"])
    array = xr.DataArray(
        values if series_dims(old) else values[..., 0],
        coords | {name: (attrs["dim"], time, old[name].attrs)},
        (attrs["dim"], *dims),
        attrs.get("input_name"),
        attrs
        | {"units": attrs.get("input_units"), "grid_mapping": attrs.get("input_grid_mapping")},
    )
    names = Coding.of(old).names
    options = Options(
        each=True,
        season=json.loads(attrs["periods"]) or None,
        bands=attrs.get("bands"),
        confounds=confounds.set_axis(names, axis=1).reset_index(drop=True) if names else None,
        mask=_read_mask(old, asked),
        alpha=float(attrs["alpha"]),
        seed=int(attrs.get("seed", asked.seed or 0)),
        scratch=asked.scratch,
    )
    band = old[attrs["bands"]].values[attrs["band_index"]] if "band_index" in attrs else None
    return make_request(array, name, options), Choice(attrs.get("direction"), band)
