"""Find the moments at which the mean of a very large panel changes.

Only the names below and the ``.buhda`` accessors are public.
"""

from . import _accessors  # noqa: F401  (registers them)
from ._detect import detect, detect_each, segment
from ._errors import InputError, RunError
from ._monitor import monitor, update
from ._simulate import simulate
from ._version import __version__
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
