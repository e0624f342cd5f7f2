"""What the commands print: the table on standard output, and all else on standard error."""

import io
import logging
import sys
import warnings
from typing import Any

import pandas as pd
import xarray as xr

from .._errors import input_logger, redact
from ..engine import interrupts
from ..engine.progress import logger
from ..inputs.times import spelled
from ..io.table_files import as_json
from ..io.writers import full_table
from ..results.view import TIMES, View

_NOISY = ("distributed", "tornado", "asyncio", "rasterio", "nibabel")


class _Brief(logging.Filter):
    """Of the passes, each stage's first, and then one a minute. Of the plan, nothing."""

    def __init__(self) -> None:
        self._stages: set[str] = set()
        self._last = 0.0

    def filter(self, record: logging.LogRecord) -> bool:
        stage = getattr(record, "stage", None)
        if stage == "plan" or (stage in self._stages and record.created - self._last < 60):
            return False
        if stage is not None:
            self._stages.add(stage)
        self._last = record.created
        return True


def set_up(quiet: bool, progress: bool | None = None, verbose: bool = False) -> None:
    """Log lines where no bar will be drawn, one line a warning, and SIGTERM as Ctrl-C."""
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%Y-%m-%d %H:%M:%S"))
    if not verbose:
        handler.addFilter(_Brief())
    logger.handlers = [handler]
    logger.propagate = False
    logs = not quiet and (verbose or (progress is not False and not sys.stderr.isatty()))
    logger.setLevel(logging.INFO if logs else logging.WARNING)
    input_logger.setLevel(
        logging.INFO if logs or not (quiet or progress is False) else logging.WARNING
    )
    # What these report with tracebacks, the command reports in one line.
    for name in [*_NOISY, *(n for n in logging.root.manager.loggerDict if n.startswith(_NOISY))]:
        other = logging.getLogger(name)
        other.handlers = [logging.NullHandler()]
        other.propagate = False
    if isinstance(sys.stdout, io.TextIOWrapper):  # cron often sets an ASCII locale
        sys.stdout.reconfigure(errors="backslashreplace")
    warnings.showwarning = _show_warning
    warnings.filterwarnings("ignore", "Sending large graph")
    interrupts.listen()


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"warning: {redact(' '.join(str(message).split()))}", file=sys.stderr)


def print_result(result: xr.Dataset, as_object: bool) -> None:
    table = full_table(View(result))
    print(as_json(table, result.attrs).rstrip() if as_object else as_text(table), flush=True)
    if "advice" in result.attrs:
        input_logger.info(result.attrs["advice"])


def as_text(table: pd.DataFrame) -> str:
    """Return a table of changes as it is printed, without columns that would say nothing."""
    if table.empty:
        return "no changes found"
    shown = table.copy()
    if "duration" in table and (table["duration"] == 1).all():
        shown = shown.drop(columns=["duration", "time_end"])
    if "explained" in table:
        shown["explained"] = table["explained"].map("{:.1%}".format)
    for name in TIMES:
        if name in shown and table[name].dtype.kind != "M":
            shown[name] = [f"{x:.10g}" if isinstance(x, float) else spelled(x) for x in table[name]]
    return str(shown.to_string(index=False, float_format="{:.1f}".format))
