"""A worker's calls to another worker, which do not pass through the scheduler."""

import asyncio
import contextlib
import weakref
from collections.abc import Callable
from typing import Any

from distributed import get_worker

from .._borrowed import run_on_peer

_known: "weakref.WeakSet[Any]" = weakref.WeakSet()
_in_turn: "weakref.WeakKeyDictionary[Any, dict[str, asyncio.Lock]]" = weakref.WeakKeyDictionary()


def own_worker() -> Any:
    """Dask tells only inside a task. A finaliser runs outside, so the answer is remembered."""
    try:
        _known.add(worker := get_worker())
    except ValueError:
        return next(iter(_known), None)
    return worker


def once_dropped(worker: Any, key: str, action: Callable[[], Any]) -> None:
    """Act within a second of the worker's giving up the result `key`."""

    async def wait() -> None:
        while key in worker.data:
            await asyncio.sleep(1)
        action()

    asyncio.run_coroutine_threadsafe(wait(), worker.loop.asyncio_loop)


async def _in_thread(function: Callable[..., Any], *args: Any) -> Any:
    return await asyncio.to_thread(function, *args)


def call(worker: Any, address: str, function: Callable[..., Any], *args: Any) -> Any:
    """Starts at once, from any thread. Returns a `concurrent.futures.Future`."""
    request = run_on_peer(worker, address, _in_thread, (function, *args))
    return asyncio.run_coroutine_threadsafe(request, worker.loop.asyncio_loop)


def tell(worker: Any, address: str, function: Callable[..., Any], *args: Any) -> None:
    """Call a quick function without waiting. One worker's calls to another keep their order."""

    async def send() -> None:
        async with _in_turn.setdefault(worker, {}).setdefault(address, asyncio.Lock()):
            with contextlib.suppress(OSError):  # it has left, and its files with it
                await run_on_peer(worker, address, function, args)

    loop = worker.loop.asyncio_loop
    if not loop.is_closed():
        asyncio.run_coroutine_threadsafe(send(), loop)
