"""A worker's calls to another worker, which do not pass through the scheduler."""

import asyncio
from collections.abc import Callable
from typing import Any

from distributed import get_worker

from .._borrowed import run_on_peer


def own_worker() -> Any:
    try:
        return get_worker()
    except ValueError:
        return None


async def _in_thread(function: Callable[..., Any], *args: Any) -> Any:
    return await asyncio.to_thread(function, *args)


def call(worker: Any, address: str, function: Callable[..., Any], *args: Any) -> Any:
    """Starts at once, from any thread. Returns a `concurrent.futures.Future`."""
    request = run_on_peer(worker, address, _in_thread, (function, *args))
    return asyncio.run_coroutine_threadsafe(request, worker.loop.asyncio_loop)
