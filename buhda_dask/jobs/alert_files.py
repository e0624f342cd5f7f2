"""A watch's alerts in a file. It is a view of the ledger, so each night writes it anew."""

import contextlib
import json
import os
import tempfile
import uuid
from collections.abc import Callable
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from .._errors import BrokenOutputError, ExistingOutputError, InputError, require
from ..io.places import Place
from ..io.writers import as_csv, as_json, check_choice, check_suits, output_kind, write_file
from ..results.largest import Choice
from ..results.view import View
from ..watch.alerts import as_changes, rows_since, standing_rows, table_of
from ..watch.dataset import BAND
from ..watch.state import Rows
from .output import Staging
from .status import Claim

_KINDS = ("csv", "json", "geotiff", "geopackage", "geojson")
_COLUMNS = ("alert", "time_after", "time_confirmed", "strength")
_OF_A_PATCH = {"date", "pixels", "hectares", "strength"}


class AlertFile(NamedTuple):
    place: Place
    since: str | None
    choice: Choice

    @property
    def kind(self) -> str:
        if (kind := output_kind(self.place)) not in _KINDS:
            raise InputError("alerts go to .csv, .json, .tif, .gpkg or .geojson: choose one")
        return kind

    def check_suits(self, watch: xr.Dataset) -> None:
        view = View(as_changes(watch, Rows.blank(watch.sizes[BAND])))
        check_suits(self.kind, view)
        check_choice(self.choice, self.kind, view)

    def check_is_ours(self, watch: xr.Dataset | None) -> None:
        """Refuse to replace a file that holds anything but alerts.

        Its content tells, since a run may have been killed before its state could say so.
        """
        may_be_unmarked = watch is not None and "migrated_from" in watch.attrs
        if self.place.exists() and not _holds_alerts(self.place, self.kind, may_be_unmarked):
            raise ExistingOutputError(
                f"{self.place} exists, and holds more than a watch's alerts: choose another "
                "output, or pass --overwrite to replace it"
            )

    def write(self, watch: xr.Dataset, has_news: bool, check: Callable[[], None]) -> None:
        """Without `has_news`, no alert is new. `check` is the last chance to stop."""
        update = watch.attrs["updates"] + (not has_news)
        if self.since is None:
            rows = standing_rows(watch)
        else:
            rows = rows_since(watch, self.since)
            rows = rows.take(rows.update == update) if self.since == "last" else rows

        def write(path: str) -> None:
            if self.kind in ("csv", "json"):
                _write_table(table_of(watch, rows, update), self.kind, Place(path))
            else:
                write_file(as_changes(watch, rows, update), self.kind, path, self.choice)
            check()

        with (
            Claim(self.place, uuid.uuid4().hex) as claim,
            contextlib.closing(Staging(self.place, claim, Choice())) as staging,
        ):
            staging.store_file(write)
        claim.release()


def _write_table(table: pd.DataFrame, kind: str, place: Place) -> None:
    content = (as_csv(table) if kind == "csv" else as_json(table, {}, "alerts")).encode()
    place.write(content)
    if place.read() != content:
        raise BrokenOutputError


def _holds_alerts(place: Place, kind: str, may_be_unmarked: bool) -> bool:
    """Maps of a watch of format 1 bear no mark that tells them from those of `detect_each`."""
    with tempfile.TemporaryDirectory(prefix="buhda-") as folder:
        # A copy keeps the storage's errors apart from those of a file that is not ours.
        place.fs.get_file(place.url, path := os.path.join(folder, f"copy{place.suffix}"))
        try:
            if kind == "csv":
                return _are_our_columns(list(pd.read_csv(path, nrows=0)))
            if kind == "json":
                document = json.loads(Place(path).read())
                rows = (
                    document["alerts"][:1] if list(document) == ["alerts", "attributes"] else [{}]
                )
                return all(_are_our_columns(list(row)) for row in rows)
            if kind == "geotiff":
                with require("rasterio", "geotiff").open(path) as file:
                    return ("buhda_format" if may_be_unmarked else "buhda_alerts") in file.tags()
            return _holds_patches(path, may_be_unmarked)
        except ImportError:
            raise
        except Exception:  # the libraries raise almost anything at another's file
            return False


def _are_our_columns(names: list[str]) -> bool:
    ours = [name for name in names[names.index("alert") :] if not name.startswith("jump")]
    return ours in ([*_COLUMNS], [*_COLUMNS, "new"])


def _holds_patches(path: str, may_be_unmarked: bool) -> bool:
    pyogrio: Any = require("pyogrio", "patches")
    if pyogrio.list_layers(path)[:, 0].tolist() != ["patches"]:
        return False
    info = pyogrio.read_info(path, force_feature_count=True)
    names = {name for name in info["fields"] if not name.startswith("jump")}
    is_ours = names == {*_OF_A_PATCH, "new"} or (may_be_unmarked and names == _OF_A_PATCH)
    return bool(is_ours or not (names or info["features"]))  # GeoJSON has no fields without rows
