"""Tables as CSV, JSON and Parquet, written a part at a time and then read back."""

import json
import math
import zlib
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from .._errors import BrokenOutputError, require

TABLES = ("csv", "json", "parquet")

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_table(
    parts: Iterable[pd.DataFrame],
    kind: str,
    path: str,
    attrs: dict[Any, Any] | None = None,
    rows: str = "changes",
) -> None:
    """Write one or more parts with the same columns. JSON has `attrs` too, and names its `rows`."""
    if kind == "parquet":
        _write_parquet(parts, path)
    elif kind == "json":
        write_text(_json_pieces(parts, attrs or {}, rows), path)
    else:
        write_text((as_csv(part, header=not k) for k, part in enumerate(parts)), path)


def write_text(pieces: Iterable[str], path: str) -> None:
    """Write the pieces as UTF-8, and check the file by reading it back."""
    written = read = 0
    with open(path, "wb") as file:
        for piece in map(str.encode, pieces):
            written = zlib.crc32(piece, written)
            file.write(piece)
    with open(path, "rb") as stored:
        while piece := stored.read(2**24):
            read = zlib.crc32(piece, read)
    if read != written:
        raise BrokenOutputError


def _write_parquet(parts: Iterable[pd.DataFrame], path: str) -> None:
    arrow, parquet = (require(name, "parquet") for name in ("pyarrow", "pyarrow.parquet"))
    count = 0
    writer = None
    for part in parts:
        if len(part):  # an empty part does not tell its columns' types
            table = arrow.Table.from_pandas(part, writer and writer.schema, preserve_index=False)
            writer = writer or parquet.ParquetWriter(path, table.schema)
            writer.write_table(table)
            count += len(part)
    if writer is None:
        part.to_parquet(path, index=False)
    else:
        writer.close()
    if parquet.read_metadata(path).num_rows != count:
        raise BrokenOutputError


def as_csv(table: pd.DataFrame, header: bool = True) -> str:
    """Return a table as CSV in which the user's text stays text."""

    def as_text(cell: Any) -> Any:
        # The apostrophe keeps a spreadsheet from running a name as a formula.
        return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell

    text = {
        name: column.map({cell: as_text(cell) for cell in column.unique()})
        for name, column in table.items()
        if column.dtype.kind == "O"
    }
    table = table.assign(**text).rename(columns=as_text)
    # Python's writer quotes a carriage return only if lines end in one.
    has_returns = any("\r" in str(cell) for cells in (table, *text.values()) for cell in set(cells))
    ending = "\r\n" if has_returns else "\n"
    return str(table.to_csv(index=False, header=header, lineterminator=ending))


def as_json(table: pd.DataFrame, attrs: dict[Any, Any], rows: str = "changes") -> str:
    return "".join(_json_pieces([table], attrs, rows))


def _json_pieces(parts: Iterable[pd.DataFrame], attrs: dict[Any, Any], rows: str) -> Iterator[str]:
    """Yield one JSON object, with a line for each row."""
    yield f'{{"{rows}": ['
    separator = "\n"
    for part in filter(len, parts):
        yield separator + ",\n".join(map(json.dumps, plain(part.to_dict("records"))))
        separator = ",\n"
    yield f'\n],\n"attributes": {json.dumps(plain(attrs), indent=1)}}}\n'


def plain(value: Any) -> Any:
    """Return the value in the types that JSON has."""
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [plain(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is pd.NaT:
        return None
    if hasattr(value, "isoformat"):
        return value.isoformat()
    return value if isinstance(value, str | int | None) else str(value)
