"""The package's errors. Each message is one line that names the cause and the fix."""

import importlib
from types import ModuleType


class InputError(ValueError):
    """Bad data, files or options. The command line exits with status 2."""


class MissingFileError(InputError, FileNotFoundError):
    """A path that does not exist."""


class ExistingOutputError(InputError, FileExistsError):
    """An output that may not be replaced."""


class RunError(RuntimeError):
    """A run that could not finish. The command line exits with status 1."""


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
