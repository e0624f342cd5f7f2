"""Kernels run as plain Python, for a table so small that compiling them would take far longer."""

import functools
import inspect
import math
import types
from collections.abc import Callable
from typing import Any

import numpy as np
from numba.extending import is_jitted

from .kernels import lanes, plain_lanes

_PLAIN = {
    id(getattr(lanes, name)): function
    for name, function in vars(plain_lanes).items()
    if inspect.isfunction(function) and not name.startswith("_")
}


def _without_errors(name: str) -> Callable[[float], float]:
    """As compiled: outside its domain it gives an infinity or NaN."""
    strict = getattr(math, name)

    def function(x: float) -> float:
        try:
            return np.float64(strict(x))
        except (ValueError, OverflowError):
            return np.float64(getattr(np, name)(x))

    return function


_FUNCTIONS = ("erfc", "exp", "log", "log1p", "log2", "log10", "sqrt")
_MATH = types.SimpleNamespace(**vars(math) | {name: _without_errors(name) for name in _FUNCTIONS})


def _stand_in(item: Any) -> Any:
    if is_jitted(item):
        return interpreted(item)
    return _MATH if item is math else _PLAIN.get(id(item), item)


def _as_compiled(constant: Any) -> Any:
    """Python's own floats would raise on a division by zero."""
    if type(constant) is tuple:
        return tuple(map(_as_compiled, constant))
    return np.float64(constant) if type(constant) is float else constant


@functools.cache
def interpreted(function: Any) -> Callable[..., Any]:
    """The same code, with plain stand-ins for all that it names."""
    function = inspect.unwrap(function)
    code, known = function.__code__, function.__globals__
    names = {name: _stand_in(known[name]) for name in code.co_names if name in known}
    return types.FunctionType(code.replace(co_consts=_as_compiled(code.co_consts)), names)
