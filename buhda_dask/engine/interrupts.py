"""Ctrl-C and SIGTERM for the command, which must stop whatever it was doing.

An exception raised straight from a signal can be lost in a finaliser, or leave a lock held. So the
run stops itself at its next sign of progress, and is forced only if there is none for a while.
"""

import _thread
import signal
import sys
import threading
from typing import Any

_GRACE = 1.0  # seconds

_asked: list[threading.Timer] = []


def listen() -> None:
    """Take over SIGTERM and SIGINT. This is for the command, whose process is our own."""
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, _on_signal)
        if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            signal.signal(signal.SIGINT, _on_signal)
        sys.unraisablehook = _on_lost_error


def stop_if_asked() -> None:
    if _asked and threading.current_thread() is threading.main_thread():
        _asked.pop().cancel()
        raise KeyboardInterrupt


def _ask() -> None:
    timer = threading.Timer(_GRACE, _force)
    timer.daemon = True
    _asked.append(timer)
    timer.start()


def _force() -> None:
    if hasattr(signal, "pthread_kill"):  # which also ends a blocking call
        signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGTERM)
    else:
        _thread.interrupt_main(signal.SIGTERM)


def _on_signal(*_: Any) -> None:
    stop_if_asked()
    _ask()


def _on_lost_error(lost: Any) -> None:
    if isinstance(lost.exc_value, KeyboardInterrupt):
        _ask()
    else:
        sys.__unraisablehook__(lost)
