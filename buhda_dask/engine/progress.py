"""Progress: a bar in a terminal or a notebook, and log lines where there is none."""

import html
import logging
import sys
import time
from types import TracebackType
from typing import Any, Self

from .._errors import counted
from .interrupts import stop_if_asked

logger = logging.getLogger("buhda_dask")


class _TerminalBar:
    def __init__(self, screen: Any) -> None:
        from rich import progress

        self._bar = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.TimeElapsedColumn(),
            console=screen,
            transient=True,
            redirect_stdout=False,
        )
        self._task = self._bar.add_task("")

    def show(self, text: str, share: float) -> None:
        # Never quite complete, which would stop the clock.
        self._bar.update(self._task, description=text, completed=min(100 * share, 99.9))
        self._bar.start()

    def say(self, text: str) -> None:
        self._bar.console.print(text, markup=False, highlight=False)

    def close(self) -> None:
        self._bar.stop()


class _NotebookBar:
    """Plain HTML, which needs no widgets."""

    def __init__(self) -> None:
        from IPython.display import display

        self._handle = display({"text/plain": ""}, raw=True, display_id=True)
        self._shown = 0.0

    def show(self, text: str, share: float) -> None:
        if time.monotonic() - self._shown > 0.1:
            bar = f'<progress value="{share:.3f}"></progress> {html.escape(text)}'
            self._handle.update({"text/html": bar, "text/plain": text}, raw=True)
            self._shown = time.monotonic()

    def say(self, text: str) -> None:
        self.show(text, 0.0)

    def close(self) -> None:
        self._handle.update({"text/plain": ""}, raw=True)


def _new_bar(forced: bool) -> _TerminalBar | _NotebookBar | None:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    if hasattr(shell, "kernel"):
        return _NotebookBar()
    if not (forced or (sys.stderr is not None and sys.stderr.isatty())):
        return None
    from rich.console import Console

    screen = Console(stderr=True)
    return _TerminalBar(screen) if screen.is_terminal else None


class Progress:
    """Counts passes. Enter it to show them as `show` asks: None means a bar, if one can be seen."""

    def __init__(self, show: bool | None = False) -> None:
        self._show = show
        self._text = ""
        self._note = ""
        self._bar: _TerminalBar | _NotebookBar | None = None
        self.stage = "starting"
        self.passes = 0

    def __enter__(self) -> Self:
        self._bar = None if self._show is False else _new_bar(forced=bool(self._show))
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        if self._bar is not None:
            self._bar.close()
        if isinstance(error, Exception):  # the same signal may have ended the workers first
            stop_if_asked()

    def _log(self, line: str, stage: str | None = None) -> None:
        logger.log(
            logging.INFO if self._bar is None else logging.DEBUG, line, extra={"stage": stage}
        )
        if self._show and self._bar is None and not logger.isEnabledFor(logging.INFO):
            print(line, file=sys.stderr, flush=True)

    def say(self, text: str) -> None:
        """A line that stays."""
        if self._bar is None:
            self._log(text)
        else:
            self._bar.say(text)

    def note(self, text: str) -> None:
        self._note = f" ({text})"
        self._log(text)

    def start_pass(self, blocks: int | None = None) -> None:
        self.passes += 1
        self._text = f"pass {self.passes}: {self.stage}"
        self._log(self._text + (f", {counted(blocks, 'block')}" if blocks else ""), self.stage)
        self.update(0)

    def update(self, share: float) -> None:
        stop_if_asked()
        if self._bar is not None:
            self._bar.show(self._text + self._note, share)
