"""The package's errors. Each message is one line that names the cause and the fix."""

import importlib
import logging
import os
import re
import sys
import warnings
from collections.abc import Iterable
from types import ModuleType

input_logger = logging.getLogger("buhda_dask.input")


class InputError(ValueError):
    """Bad data, files or options. The command line exits with status 2."""


class _PathError(InputError):
    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """tblib, which Dask uses, would otherwise rebuild it as an `OSError`, and fail."""
        return type(self), self.args


class MissingFileError(_PathError, FileNotFoundError):
    """A path that does not exist."""


class UnknownNameError(InputError):
    """A variable, band or column that the files do not have."""


class IncompleteError(InputError):
    """A scene that lacks a band, a quality layer or a confound, which may yet be delivered."""


class ExistingOutputError(_PathError, FileExistsError):
    """An output that may not be replaced."""


class RunError(RuntimeError):
    """A run that could not finish. The command line exits with status 1."""


class BrokenOutputError(OSError):
    """A new file that does not read back as it was written."""

    def __init__(self, *_: object) -> None:
        super().__init__("it does not read back as written: check that the disk has room")


class MissingExtraError(InputError, ImportError):
    """An optional dependency that is not installed."""


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or name the command that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"this needs {module.split('.')[0]}: pip install 'buhda-dask[{extra}]'"
        ) from error


_SECRETS = re.compile(r"(?<=://)[^/\s]*@|(?<=\S)\?[^\s'\"]*=[^\s'\"]*")


def redact(text: object) -> str:
    """Drop the user, password and query of any URL: they may be credentials."""
    return _SECRETS.sub("", str(text))


def describe(error: BaseException) -> str:
    """Any error as one line, fit for a log."""
    text = " ".join(str(error).split())
    if not isinstance(error, InputError | RunError | BrokenOutputError):
        text = f"{type(error).__name__}: {text}" if text else type(error).__name__
    return redact(text)


def warn(message: str) -> None:
    """Warn from the first line outside this package."""
    level = 2
    frame = sys._getframe(1)
    while frame.f_back and frame.f_code.co_filename.startswith(os.path.dirname(__file__) + os.sep):
        level = level + 1
        frame = frame.f_back
    warnings.warn(message, UserWarning, stacklevel=level)


def note(message: str) -> None:
    """Log how an input was read."""
    input_logger.info(redact(message))


def listed(names: Iterable[object], most: int = 12) -> str:
    shown = [str(name) for name in names]
    return ", ".join(shown[:most]) + f" and {len(shown) - most} more" * (len(shown) > most)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
