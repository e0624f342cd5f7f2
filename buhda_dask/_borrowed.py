"""The private names of other packages that have no public route.

`benchmarks/kernels.py` measures what numba's earns, and `tests/test_borrowed.py` fails if any of
them changes its meaning.
"""

import pickle
from typing import Any

import xarray as xr

# Compiles a numba function without reference counts.
NO_REFERENCE_COUNTS: Any = {"_nrt": False}


def is_in_memory(array: xr.DataArray) -> bool:
    """False for an array that is still in its file, and that any public route would load whole."""
    return bool(array.variable._in_memory)


async def run_on_peer(worker: Any, address: str, function: Any, args: tuple[Any, ...]) -> Any:
    """From one Dask worker, call the handler that serves `Client.run` on another."""
    reply = await worker.rpc(address).run(function=pickle.dumps(function), args=pickle.dumps(args))
    if reply["status"] != "OK":
        raise OSError(reply.get("exception_text"))
    return reply["result"]
