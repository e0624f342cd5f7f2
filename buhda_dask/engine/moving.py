"""What becomes of a held block that Dask moves to another worker, as when one retires.

Dask sizes its messages by memory, so it would send all of a worker's scratch in one. A block in
scratch therefore stays behind, and is read again.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from distributed.protocol import dask_deserialize, dask_serialize, deserialize, serialize

from .held import Held
from .source import Place


class LeftBehind(NamedTuple):
    """Arrives in a block's stead, and is the answer of any pass that meets it."""

    places: tuple[Place, ...]


def unless_left_behind(function: Callable[[Held], Any], held: Held | LeftBehind) -> Any:
    return held if isinstance(held, LeftBehind) else function(held)


def combine_if_whole(combine: Callable[[list[Any]], Any], parts: list[Any]) -> Any:
    places = [at for part in parts if isinstance(part, LeftBehind) for at in part.places]
    return LeftBehind(tuple(places)) if places else combine(parts)


@dask_serialize.register(Held)
def _send(held: Held, context: dict[str, Any] | None = None) -> Any:
    moves = "recipient" in (context or {})  # or else it is being spilled
    sent = LeftBehind((held.place,)) if moves and held.is_in_scratch else held
    return serialize(sent, serializers=["pickle"], on_error="raise")


@dask_deserialize.register(Held)
def _receive(header: dict[str, Any], frames: list[Any]) -> Any:
    return deserialize(header, frames)
