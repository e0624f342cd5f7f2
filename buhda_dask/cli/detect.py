"""`buhda detect` and `buhda segment`."""

import json
import sys
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import dask
import numpy as np
import pandas as pd
import xarray as xr
from scipy.linalg import block_diag

from .._errors import InputError, listed, note
from ..inputs.options import SEGMENT_DEFAULTS, Options
from ..inputs.request import DIFFERENCES, Request, make_request
from ..inputs.times import choose_dim
from ..io import companions
from ..io.finding import find_files, is_path
from ..io.joining import FILE_NUMBER
from ..io.opening import open_panel
from ..io.places import Place, StorageOptions
from ..io.subjects import files_by_label
from ..jobs.connect import Connection
from ..jobs.job import Job, carry_out, claimed
from ..jobs.submit import detach
from ..pipeline.run import is_lazy, open_runner, plan_for
from . import console
from .arguments import (
    are_coordinates,
    check_labels_are_used,
    picture_place,
    report_of,
    storage_options,
)

OPENING = (
    *("var", "group", "transform", "sep", "decimal", "encoding", "date_format"),
    *("qa", "qa_keep", "qa_drop_bits", "normalized_difference"),
    *("index", "boa_offset", "months", "exclude", "stack"),
)


@dataclass(frozen=True, repr=False)
class _Files:
    """Opens the request wherever the driver runs. Its paths are absolute."""

    inputs: list[str]
    dim: str | None
    opening: dict[str, Any]
    options: dict[str, Any]
    companions: dict[str, str]
    confounds: list[str]
    confound_names: tuple[str, ...]
    tile: tuple[str, ...]
    label_column: str | None
    storage: StorageOptions

    def __call__(self) -> Request:
        options = Options(**self.options)
        files = self.companions
        panel = open_panel(
            self.inputs,
            dim=self.dim,
            runs=bool(options.runs),
            scratch=options.scratch,
            storage_options=self.storage,
            **self.opening,
        )
        read: dict[str, Any] = {}
        if "mask" in files:
            read["mask"] = companions.read_mask(
                files["mask"], panel, self.storage, self.opening["stack"]
            )
        if "labels" in files and not options.each:
            read["by"] = companions.read_labels(
                files["labels"], panel, self.storage, self.label_column
            )
        if options.runs and FILE_NUMBER in panel.encoding:
            numbers = choose_dim(panel, self.dim), panel.encoding[FILE_NUMBER]
            panel = panel.assign_coords(run=numbers)
        if options.runs and "run" not in panel.coords:
            if len(find_files(self.inputs, self.storage)) > 1:
                raise InputError(
                    "--runs needs files that each hold a run of several steps, one after another. "
                    "With --stack, their names must differ in run-1, run-2 and so on"
                )
            options = replace(options, runs=None)
        if self.confounds:
            read["confounds"] = self._confounds(panel, options.runs is not None)
        if self.tile:
            read["by"] = _tiles(self.tile, panel, self.dim)
        return make_request(panel, self.dim, replace(options, **read))

    def _confounds(self, panel: xr.DataArray, by_run: bool) -> Any:
        """Files that hold the labels of stacked inputs belong to those inputs alone."""
        places = [place for path in self.confounds for place in find_files(path, self.storage)]
        tables = dict(
            zip(
                map(str, places),
                companions.read_confounds(places, self.confound_names),
                strict=True,
            )
        )
        stack = self.opening["stack"]
        dim = choose_dim(panel, self.dim)
        groups = stack and files_by_label(places, list(panel[stack].values))
        if not groups:
            return self._in_time(list(tables.values()), panel, by_run)
        matched = {str(place) for own in groups for place in own}
        if others := [name for name in tables if name not in matched]:
            note(f"no input has the label of {listed(others, 3)}, so it is not used")
        laid = [
            self._in_time([tables[str(place)] for place in own], panel, by_run) for own in groups
        ]
        whole = [_block_diagonal(own) if isinstance(own, list) else own for own in laid]
        width = max(own.shape[1] for own in whole)
        padded = [np.pad(own, ((0, 0), (0, width - own.shape[1]))) for own in whole]
        return xr.DataArray(
            np.array(padded), {stack: panel[stack].values}, (stack, dim, "confound")
        )

    def _in_time(
        self, tables: list[np.ndarray], panel: xr.DataArray, by_run: bool
    ) -> np.ndarray | list[np.ndarray]:
        """Tables as long as the panel lie side by side. Otherwise each belongs to one run."""
        dropped = int(self.opening["transform"] in DIFFERENCES)
        n_steps = panel.sizes[choose_dim(panel, self.dim)]
        lengths = list(map(len, tables))
        if set(lengths) in ({n_steps}, {n_steps + dropped}):
            return np.hstack(tables)[lengths[0] - n_steps :]
        runs = pd.unique(panel["run"].values) if by_run else ()
        if len(runs) != len(tables) or sum(lengths) != n_steps + dropped:
            raise InputError(
                f"the confounds have {listed(lengths)} rows, for {n_steps} steps: "
                "give files of that length, or --runs and one file for each run"
            )
        tables = [tables[run] for run in runs]
        return [tables[0][dropped:], *tables[1:]]


def _block_diagonal(tables: list[np.ndarray]) -> np.ndarray:
    """Give each run's table columns of its own. Its missing values become its means."""
    return np.asarray(
        block_diag(*(pd.DataFrame(t).fillna(pd.DataFrame(t).mean()).fillna(0) for t in tables))
    )


def _tiles(given: tuple[str, ...], panel: xr.DataArray, dim: str | None) -> dict[Any, int]:
    spatial = [d for d in panel.dims if d not in (choose_dim(panel, dim), "variable")]
    words = [word for text in given for word in text.split(",")]
    try:
        if all("=" in word for word in words):
            return {name.strip(): int(size) for name, size in (w.split("=") for w in words)}
        sizes = [int(size) for word in words for size in word.split("x")]
        return dict(zip(spatial, sizes * len(spatial) if len(sizes) == 1 else sizes, strict=True))
    except ValueError as error:
        raise InputError(
            f"--tile takes one size, or sizes such as y=64,x=32 for {listed(spatial)}, "
            f"not {' '.join(given)!r}"
        ) from error


def _job(given: dict[str, Any]) -> Job:
    storage = storage_options(given["storage_option"])
    if sum(map(bool, (given["tile"], given["labels"], given["by"]))) > 1:
        raise InputError("give only one of --tile, --labels and --by")
    if given["confound"] and not given["confounds"]:
        raise InputError("--confound names a column of --confounds FILE: give that too")
    if given.get("each"):
        check_labels_are_used(given)
    files = ("mask", "labels", "where")
    extra = {name: Place.of(given[name], storage) for name in files if given[name]}
    names = {option.name for option in fields(Options)} - {*files, "confounds"}
    options = {name: given[name] for name in names if given.get(name) is not None}
    if given.get("task") == "segment":
        options = SEGMENT_DEFAULTS | options
    if options.get("season") == "none":
        options["season"] = None
    for name in options.keys() & {"checkpoint", "scratch"}:
        options[name] = Place.of(options[name]).url
    if "forms" in options:
        options["forms"] = options["forms"].split(",")
    options["runs"] = "run" if given["runs"] else None
    if given["quiet"] or given["detach"] or given["verbose"]:
        options["progress"] = False
    inputs = [Place.of(path, storage) for path in given["inputs"]]
    if are_coordinates(given["confounds"]):
        options["confounds"] = list(given["confounds"])
        given["confounds"] = ()
    confounds = [Place.of(path, storage) for path in given["confounds"]]
    opening = {name: given[name] for name in OPENING} | {
        "nodata": ",".join(given["nodata"]) or None
    }
    quality = [Place.of(given["qa"], storage)] if is_path(given["qa"]) else []
    opening["qa"] = quality[0].url if quality else given["qa"]
    opener = _Files(
        [place.url for place in inputs],
        given["dim"],
        opening,
        options,
        {name: place.url for name, place in extra.items()},
        [place.url for place in confounds],
        tuple(name for text in given["confound"] for name in text.split(",")),
        given["tile"],
        given["label_column"],
        storage,
    )
    protected = [*extra.values(), *(Place(options[n]) for n in options.keys() & {"checkpoint"})]
    for place in (*inputs, *confounds, *quality):
        try:
            protected += find_files(place.url, storage)
        except InputError:  # reported once the job is on record
            protected.append(place)
    output = given["output"] and Place.of(given["output"], storage)
    report = report_of(given, storage)
    plot = picture_place(given["plot"], storage)
    return Job(opener, tuple(protected), output, plot, given["overwrite"], storage, report)


def detect(**given: Any) -> None:
    """Carry out `buhda detect` or `buhda segment`, given click's parsed options."""
    console.set_up(given["quiet"], given["progress"], given["verbose"])
    connection = Connection(**{option.name: given[option.name] for option in fields(Connection)})
    if given["detach"] and not (connection.is_external and given["output"]):
        raise InputError(
            "--detach needs -o, and a running cluster: --scheduler or --scheduler-file"
        )
    if given["wait"] is not None:
        dask.config.set({"buhda.worker-timeout": given["wait"]})
    job = _job(given)
    job.check_targets()
    with claimed(replace(job, output=None) if given["dry_run"] else job) as claim:
        request = job.checked_request()
        with connection.open(request.options.scratch_folder) as client:
            if given["dry_run"]:
                with open_runner(is_lazy(request), False, client) as runner:
                    plan = plan_for(request, runner)
                print(json.dumps({"plan": plan.lines}, indent=1) if given["as_json"] else plan)
            elif given["detach"] and client is not None:
                detach(job, request, claim, client, keep=True)
                print(f"started: follow it with buhda status {job.output}", file=sys.stderr)
            else:
                show = partial(console.print_result, as_object=given["as_json"])
                carry_out(job, request, claim, client, show)
