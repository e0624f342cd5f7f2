"""Settings under `buhda` in Dask's configuration."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any

import dask

_DEFAULTS = {"block-size": None, "memory-limit": None, "worker-timeout": "60s", "heartbeat": "5s"}
_carried: contextvars.ContextVar[dict[str, Any] | None] = contextvars.ContextVar(
    "buhda", default=None
)


def setting(name: str) -> Any:
    if (carried := _carried.get()) is not None:
        return carried[name]
    return dask.config.get(f"buhda.{name}", _DEFAULTS[name])


def seconds(name: str) -> float:
    return float(dask.utils.parse_timedelta(setting(name)))


def snapshot() -> dict[str, Any]:
    return {name: setting(name) for name in _DEFAULTS}


@contextlib.contextmanager
def carried(settings: dict[str, Any]) -> Iterator[None]:
    """Use a client's settings in this thread alone: a worker may host several drivers."""
    token = _carried.set(settings)
    try:
        yield
    finally:
        _carried.reset(token)
