"""A watch's alerts and their areas in files: views of the ledger, written anew each night."""

import json
import os
import tempfile
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from .._errors import ExistingOutputError, InputError, require
from ..io.places import Place
from ..io.table_files import TABLES, write_table
from ..io.writers import check_choice, check_suits, output_kind, write_file
from ..results.view import View
from ..watch.alerts import (
    alert_table,
    as_changes,
    chosen_rows,
    first_step_from,
    rows_since,
    standing_rows,
)
from ..watch.dataset import BAND
from ..watch.state import Rows
from .output import check_target, staging_for
from .reporting import Report

_KINDS = (*TABLES, "geotiff", "geopackage", "geojson")
_COLUMNS = ("alert", "time_after", "time_confirmed", "strength")
_OF_A_PATCH = {"date", "pixels", "hectares", "strength"}


class AlertFiles(NamedTuple):
    output: Place | None
    since: str | None
    report: Report

    @property
    def places(self) -> list[Place]:
        return [place for place in (self.output, self.report.areas) if place is not None]

    def check_targets(self, inputs: list[Place], overwrite: bool) -> None:
        if self.output is not None and output_kind(self.output) not in _KINDS:
            raise InputError(
                "alerts go to .csv, .json, .parquet, .tif, .gpkg or .geojson: choose one"
            )
        for k, place in enumerate(self.places):
            check_target(place, [*inputs, *self.places[:k]], overwrite)

    def check_suits(self, watch: xr.Dataset) -> None:
        view = View(as_changes(watch, Rows.blank(watch.sizes[BAND])))
        self.report.check(view.template, view.band_names, is_watch=True)
        if self.output is not None:
            check_suits(output_kind(self.output), view)
            check_choice(self.report.choice, output_kind(self.output), view)
        if self.since not in (None, "last", "start"):
            first_step_from(watch, self.since)

    def check_are_ours(self, watch: xr.Dataset | None) -> None:
        """Refuse to replace a file that holds anything but alerts, or their areas.

        Its content tells, since a run may have been killed before its state could say so.
        """
        may_be_unmarked = watch is not None and "migrated_from" in watch.attrs
        for place in self.places:
            rows = "alerts" if place is self.output else "areas"
            if place.exists() and not _holds(rows, place, may_be_unmarked):
                raise ExistingOutputError(
                    f"{place} exists, and holds more than a watch's {rows}: choose another "
                    "output, or pass --overwrite to replace it"
                )

    def chosen(self, watch: xr.Dataset, rows: Rows) -> Rows:
        return chosen_rows(watch, rows, self.report.select) if self.report.selects else rows

    def write(self, watch: xr.Dataset, has_news: bool, check: Callable[[], None]) -> None:
        """Without `has_news`, no alert is new. `check` is the last chance to stop."""
        if not self.places:
            return
        update = watch.attrs["updates"] + (not has_news)
        if self.since is None:
            rows = standing_rows(watch)
        else:
            rows = rows_since(watch, self.since)
            rows = rows.take(rows.update == update) if self.since == "last" else rows

        @cache
        def changes() -> View:
            return self.report.select(View(as_changes(watch, rows, new=rows.update == update)))

        def write(place: Place, path: str) -> None:
            kind = output_kind(place)
            if place is not self.output:
                self.report.write_areas(changes(), path)
            elif kind in TABLES:
                table = alert_table(watch, self.chosen(watch, rows), update)
                write_table([table], kind, path, rows="alerts")
            else:
                write_file(changes().result, kind, path, self.report.choice)
            check()

        for place in self.places:
            with staging_for(place) as staging:
                staging.store_file(partial(write, place))


def _holds(rows: str, place: Place, may_be_unmarked: bool) -> bool:
    """Whether a file holds only "alerts", or only "areas".

    Maps of a watch of format 1 bear no mark that tells them from those of `detect_each`.
    """
    kind = output_kind(place)
    are_ours = _are_of_alerts if rows == "alerts" else _are_of_areas
    with tempfile.TemporaryDirectory(prefix="buhda-") as folder:
        # A copy keeps the storage's errors apart from those of a file that is not ours.
        place.fs.get_file(place.url, path := os.path.join(folder, f"copy{place.suffix}"))
        try:
            if kind == "csv":
                return are_ours(list(pd.read_csv(path, nrows=0)))
            if kind == "parquet":
                return are_ours(require("pyarrow.parquet", "parquet").read_schema(path).names)
            if kind == "json":
                document = json.loads(Place(path).read())
                first = document[rows][:1] if list(document) == [rows, "attributes"] else [{}]
                return all(are_ours(list(row)) for row in first)
            if kind == "geotiff":
                with require("rasterio", "geotiff").open(path) as file:
                    return ("buhda_format" if may_be_unmarked else "buhda_alerts") in file.tags()
            return _holds_patches(path, may_be_unmarked)
        except ImportError:
            raise
        except Exception:  # the libraries raise almost anything at another's file
            return False


def _are_of_areas(names: list[str]) -> bool:
    return len(names) <= 5 and names[-3:] == ["pixels", "hectares", "new_pixels"]


def _are_of_alerts(names: list[str]) -> bool:
    ours = [name for name in names[names.index("alert") :] if not name.startswith("jump")]
    return ours in ([*_COLUMNS], [*_COLUMNS, "new"])


def _holds_patches(path: str, may_be_unmarked: bool) -> bool:
    pyogrio: Any = require("pyogrio", "patches")
    if pyogrio.list_layers(path)[:, 0].tolist() != ["patches"]:
        return False
    info = pyogrio.read_info(path, force_feature_count=True)
    names = {name for name in info["fields"] if not name.startswith("jump")}
    is_ours = names == {*_OF_A_PATCH, "form", "new"} or (may_be_unmarked and names == _OF_A_PATCH)
    return bool(is_ours or not (names or info["features"]))  # GeoJSON has no fields without rows
