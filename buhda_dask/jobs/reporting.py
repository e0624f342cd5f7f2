"""What a command reports of a result: which of its changes, and their areas."""

from dataclasses import dataclass, field
from typing import Any

import xarray as xr

from .._errors import InputError
from ..inputs.panel import Panel
from ..inputs.per_series import booleans_of, labels_of
from ..io import companions
from ..io.places import Place, StorageOptions
from ..io.table_files import TABLES, write_table
from ..io.writers import output_kind
from ..results.areas import areas_of
from ..results.choice import Choice, check_between
from ..results.contiguity import plane_for_patches
from ..results.periods import check_every
from ..results.selecting import select
from ..results.view import View


@dataclass(frozen=True, repr=False)  # the storage's options may be secret
class Report:
    """Its files are named by their paths, and are read wherever the driver runs."""

    choice: Choice = field(default_factory=Choice)
    where: str | None = None
    areas: Place | None = None
    labels: str | None = None
    label_column: str | None = None
    every: str | None = "year"
    storage: StorageOptions = None

    @property
    def selects(self) -> bool:
        return self.choice.selects or self.where is not None

    def check(self, panel: Panel, bands: list[Any] | None, is_watch: bool = False) -> None:
        """Refuse, before any work, what could not be reported of such a panel."""
        self.choice.check(bands)
        if not is_watch:
            check_between(panel.labels, self.choice.between)
        if self.choice.min_pixels > 1:
            plane_for_patches(panel.array[0])
        if self.where is not None:
            booleans_of(self._where(panel.array), panel, "--where")
        if self.areas is not None:
            if output_kind(self.areas) not in TABLES:
                raise InputError("--areas is a table: end its name in .csv, .json or .parquet")
            check_every(panel, self.every)
            if self.labels is not None:
                labels_of(self._labels(panel.array), panel)

    def select(self, view: View) -> View:
        where = self.where and self._where(view.template.array)
        return select(view, self.choice._replace(where=where))

    def write_areas(self, selected: View, path: str) -> None:
        by = self.labels and self._labels(selected.template.array)
        table = areas_of(selected, by, self.every)
        if "new" in (result := selected.result):  # a night's alerts
            news = result.assign(position=result["position"].where(result["new"], -1))
            table["new_pixels"] = areas_of(View(news), by, self.every)["pixels"]
        write_table([table], output_kind(Place(path)), path, rows="areas")

    def _where(self, array: xr.DataArray) -> Any:
        return companions.read_mask(str(self.where), array, self.storage)

    def _labels(self, array: xr.DataArray) -> Any:
        return companions.read_labels(str(self.labels), array, self.storage, self.label_column)
