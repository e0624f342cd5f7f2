"""What a block leaves on its worker between passes, and what becomes of it when Dask moves it.

Dask sizes its messages by memory, so it would send all of a retiring worker's scratch in one. What
is in scratch therefore stays behind, and its block is read again.
"""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

from distributed.protocol import dask_deserialize, dask_serialize, deserialize, serialize

from .source import BlockIndex
from .stash import Stash


class Kept:
    index: BlockIndex
    stash: Stash
    owner = ""  # the name of its pool

    def __sizeof__(self) -> int:
        return self.stash.__sizeof__()

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.stash = state.pop("stash")
        vars(self).update(copy.deepcopy(state))  # out of Dask's buffer, as the stash is


class LeftBehind(NamedTuple):
    """Arrives in a block's stead, and is the answer of any pass that meets it."""

    indices: tuple[BlockIndex, ...]
    owner: str = ""


def unless_left_behind(function: Callable[[Any], Any], kept: Kept | LeftBehind) -> Any:
    return kept if isinstance(kept, LeftBehind) else function(kept)


def combine_if_whole(combine: Callable[[list[Any]], Any], parts: list[Any]) -> Any:
    indices = [at for part in parts if isinstance(part, LeftBehind) for at in part.indices]
    return LeftBehind(tuple(indices)) if indices else combine(parts)


@dask_serialize.register(Kept)
def _send(kept: Kept, context: dict[str, Any] | None = None) -> Any:
    moves = "recipient" in (context or {})  # or else it is being spilled
    sent = LeftBehind((kept.index,), kept.owner) if moves and not kept.stash.resident else kept
    return serialize(sent, serializers=["pickle"], on_error="raise")


@dask_deserialize.register(Kept)
def _receive(header: dict[str, Any], frames: list[Any]) -> Any:
    return deserialize(header, frames)
