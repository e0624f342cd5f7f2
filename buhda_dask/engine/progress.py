"""Progress: a bar in a terminal or a notebook, and log lines everywhere."""

import logging
import sys
from types import TracebackType
from typing import Any, Self

logger = logging.getLogger("buhda_dask")


class Progress:
    """Counts passes. Enter it to show them as `show` asks: None means a bar, if one can be seen."""

    def __init__(self, show: bool | None = False) -> None:
        self._show, self._prints = show, False
        self._bar: Any = None
        self.stage, self.passes = "starting", 0

    def __enter__(self) -> Self:
        if self._show is False or (self._show is None and not _could_be_watched()):
            return self
        from rich import console, progress

        screen = console.Console(stderr=True)
        if screen.is_terminal or screen.is_jupyter:
            self._bar = progress.Progress(
                progress.TextColumn("{task.description}"),
                progress.BarColumn(),
                progress.MofNCompleteColumn(),
                progress.TimeElapsedColumn(),
                console=screen,
                transient=True,
                redirect_stdout=False,
            )
            self._task = self._bar.add_task(self.stage, total=None)
        else:
            self._prints = bool(self._show) and not logger.isEnabledFor(logging.INFO)
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        if self._bar is not None and self._bar.live.is_started:
            self._bar.stop()

    def start_pass(self, tasks: int) -> None:
        self.passes += 1
        text = f"pass {self.passes}: {self.stage}"
        line = f"{text}, {tasks:,} block{'s' * (tasks != 1)}"
        logger.log(logging.INFO if self._bar is None else logging.DEBUG, line)
        if self._prints:
            print(line, file=sys.stderr, flush=True)
        if self._bar is not None:
            self._bar.update(self._task, description=text, total=tasks, completed=0)
            self._bar.tasks[0].finished_time = None
            self._bar.start()

    def update(self, share: float) -> None:
        if self._bar is not None:
            self._bar.update(self._task, completed=round(share * self._bar.tasks[0].total))


def _could_be_watched() -> bool:
    return "IPython" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
