"""A worker's calls to another worker, which do not pass through the scheduler."""

import asyncio
import weakref
from collections.abc import Callable
from typing import Any

from distributed import get_worker

from .._borrowed import run_on_peer

_known: "weakref.WeakSet[Any]" = weakref.WeakSet()


def own_worker() -> Any:
    """Dask tells only inside a task. A finaliser runs outside, so the answer is remembered."""
    try:
        _known.add(worker := get_worker())
    except ValueError:
        return next(iter(_known), None)
    return worker


async def _in_thread(function: Callable[..., Any], *args: Any) -> Any:
    return await asyncio.to_thread(function, *args)


def call(worker: Any, address: str, function: Callable[..., Any], *args: Any) -> Any:
    """Starts at once, from any thread. Returns a `concurrent.futures.Future`."""
    request = run_on_peer(worker, address, _in_thread, (function, *args))
    return asyncio.run_coroutine_threadsafe(request, worker.loop.asyncio_loop)
