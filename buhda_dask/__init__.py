"""Find the moments at which a very large panel changes.

Only the names in ``__all__`` and the ``.buhda`` accessors are public. Each is imported when it is
first used, so that the command's help does not wait for Dask and numba.
"""

import importlib
from typing import TYPE_CHECKING, Any

import xarray

from ._errors import InputError, RunError
from ._version import __version__

if TYPE_CHECKING:
    from ._detect import detect, detect_each, segment
    from ._monitor import monitor, update
    from ._simulate import simulate
    from .io.opening import open_panel
    from .io.stored_results import open_result
    from .jobs.submit import submit

__all__ = [
    "InputError",
    "RunError",
    "__version__",
    "detect",
    "detect_each",
    "monitor",
    "open_panel",
    "open_result",
    "segment",
    "simulate",
    "submit",
    "update",
]

_MODULES = {
    "detect": "._detect",
    "detect_each": "._detect",
    "segment": "._detect",
    "monitor": "._monitor",
    "update": "._monitor",
    "simulate": "._simulate",
    "open_panel": ".io.opening",
    "open_result": ".io.stored_results",
    "submit": ".jobs.submit",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_MODULES[name], __name__), name)


def __dir__() -> list[str]:
    return __all__


@xarray.register_dataarray_accessor("buhda")
def _data_array_accessor(data: xarray.DataArray) -> Any:
    """The four calls, as methods."""
    from ._accessors import DataArrayAccessor

    return DataArrayAccessor(data)


@xarray.register_dataset_accessor("buhda")
def _dataset_accessor(data: xarray.Dataset) -> Any:
    """The four calls, and the methods of a result or a watch."""
    from ._accessors import DatasetAccessor

    return DatasetAccessor(data)
