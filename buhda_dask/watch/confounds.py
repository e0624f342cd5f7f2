"""A watch's confounds as terms of its filter, coded in every update as they were in the history."""

import json
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from .._errors import IncompleteError, InputError, listed


class Term(NamedTuple):
    column: int  # of the table of confounds
    level: str | None  # None for a column of numbers
    centre: float = 0.0
    scale: float = 1.0


class Coding(NamedTuple):
    """A column's first level is part of the series' own level. Every other level is a term."""

    names: list[str]  # of the columns
    first_levels: list[str | None]  # None for numbers
    terms: list[Term]

    @classmethod
    def of_history(cls, table: pd.DataFrame) -> "Coding":
        first_levels: list[str | None] = []
        terms = []
        for k, (_, column) in enumerate(table.items()):
            is_number = column.dtype.kind == "f"
            first_levels.append(None if is_number else _levels(column)[0])
            if is_number and column.std() > 0:
                terms.append(Term(k, None, float(column.mean()), float(column.std())))
        return cls(list(table.columns), first_levels, terms).with_levels_of(table)

    @classmethod
    def of(cls, watch: xr.Dataset) -> "Coding":
        names, first_levels, terms = json.loads(watch.attrs.get("confounds", "[[], [], []]"))
        return cls(names, first_levels, [Term(*term) for term in terms])

    @property
    def attributes(self) -> dict[str, Any]:
        return {"confounds": json.dumps(self)} if self.names else {}

    def matched(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return the table's columns in the history's order, by name if it has those names."""
        if set(self.names) <= set(table.columns) and table.columns.is_unique:
            table = table[self.names]
        if table.shape[1] != len(self.names):
            raise InputError(
                f"the watch has the confounds {listed(self.names) or 'none'}, and the new data "
                f"{listed(table.columns) or 'none'}: give the same"
            )
        for name, first, (_, column) in zip(
            self.names, self.first_levels, table.items(), strict=True
        ):
            if first is not None and column.isna().any():
                raise IncompleteError(f"the confound {name!r} is missing at a new date: give it")
            if (first is None) != (column.dtype.kind == "f"):
                kind = "numbers" if first is None else "text or categories"
                raise InputError(f"the confound {name!r} held {kind} in the history: give those")
        return table

    def with_levels_of(self, table: pd.DataFrame) -> "Coding":
        """Return the coding with a term, after all others, for each level that is new."""
        terms = list(self.terms)
        for k, first in enumerate(self.first_levels):
            levels = [] if first is None else dict.fromkeys(_levels(table.iloc[:, k]))
            terms += [Term(k, new) for new in levels if new != first and Term(k, new) not in terms]
        return self._replace(terms=terms)

    def columns(self, table: pd.DataFrame) -> np.ndarray:
        """Return (step, term). A missing number takes the history's mean."""
        values = np.empty((len(table), len(self.terms)))
        for k, term in enumerate(self.terms):
            column = table.iloc[:, term.column]
            if term.level is None:
                values[:, k] = ((column - term.centre) / term.scale).fillna(0)
            else:
                values[:, k] = _levels(column) == term.level
        return values


def _levels(column: pd.Series) -> np.ndarray:
    return np.asarray(column.astype(object).fillna(""))
