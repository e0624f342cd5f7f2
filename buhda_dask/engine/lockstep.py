"""Several searches that advance together, so that one read or one pass serves them all.

Each is ordinary code with a runner of its own. It has a thread only so that it can be suspended:
one runs at a time, always in the same order.
"""

import contextvars
import threading
from collections.abc import Callable, Mapping
from functools import partial
from queue import SimpleQueue
from typing import Any, NamedTuple, TypeVar

from dask.highlevelgraph import HighLevelGraph

from .cluster import Cluster
from .moving import Kept, LeftBehind
from .progress import Progress
from .source import Work
from .threads import Threads

Result = TypeVar("Result")


class _Read(NamedTuple):
    work: Work
    holds: bool  # or else the answers come to the driver


class _Pass(NamedTuple):
    held: list[Any]
    function: Callable[[Any], Any]
    combine: Callable[[list[Any]], Any]
    is_counted: bool


class _Ended(NamedTuple):
    result: Any
    error: BaseException | None = None


class _Abandoned(BaseException):
    """Ends a search that waits, when another has failed."""


class _Uncounted(Progress):
    def start_pass(self, blocks: int | None = None) -> None:
        """A shared pass is counted once, by the runner that makes it."""
        self.passes += 1


class Member:
    """Stands in for the runner in one search. What it holds must have its name as `owner`."""

    def __init__(self, runner: Threads | Cluster, search: Callable[["Member"], Any]) -> None:
        self.progress, self.release = _Uncounted(), runner.release
        self._requests: SimpleQueue[_Read | _Pass | _Ended] = SimpleQueue()
        self._answers: SimpleQueue[Any] = SimpleQueue()
        run = partial(contextvars.copy_context().run, self._run, search)
        threading.Thread(target=run, name="buhda-search", daemon=True).start()

    def _run(self, search: Callable[["Member"], Any]) -> None:
        try:
            self._next_answer()
            self._requests.put(_Ended(search(self)))
        except BaseException as error:
            self._requests.put(_Ended(None, error))

    def _next_answer(self) -> Any:
        if (answer := self._answers.get()) is _Abandoned:
            raise _Abandoned
        return answer

    def _ask(self, request: _Read | _Pass) -> Any:
        self._requests.put(request)
        return self._next_answer()

    def hold(self, work: Work) -> list[Any]:
        return list(self._ask(_Read(work, holds=True)))

    def compute(self, work: Work) -> list[Any]:
        return list(self._ask(_Read(work, holds=False)))

    def reduce(
        self, held: list[Any], function: Callable[[Any], Any], combine: Callable[[list[Any]], Any]
    ) -> Any:
        started, self.progress.passes = self.progress.passes, 0
        return self._ask(_Pass(held, function, combine, is_counted=started > 0))

    def resume(self, answer: Any) -> _Read | _Pass | _Ended:
        """Let the search go on until its next request."""
        self._answers.put(answer)
        return self._requests.get()

    def abandon(self) -> None:
        self._answers.put(_Abandoned)


def in_lockstep(
    runner: Threads | Cluster, searches: Mapping[str, Callable[[Member], Result]]
) -> dict[str, Result]:
    """Each search's result, by its name."""
    members = {name: Member(runner, search) for name, search in searches.items()}
    answers: dict[str, Any] = dict.fromkeys(members)
    results: dict[str, Result] = {}
    try:
        while answers:
            requests = {name: members[name].resume(answer) for name, answer in answers.items()}
            for name, request in requests.items():
                if not isinstance(request, _Ended):
                    runner.progress.stage = members[name].progress.stage
                elif request.error is None:
                    results[name] = request.result
                else:
                    raise request.error
            answers = _answered(runner, requests)
    finally:
        for member in members.values():
            member.abandon()
    return {name: results[name] for name in searches}


def _answered(runner: Threads | Cluster, requests: Mapping[str, Any]) -> dict[str, Any]:
    answers: dict[str, Any] = {}
    reads = {name: one for name, one in requests.items() if isinstance(one, _Read)}
    for holds, run in ((True, runner.hold), (False, runner.compute)):
        if works := {name: read.work for name, read in reads.items() if read.holds == holds}:
            graph = HighLevelGraph.merge(*(work.graph for work in works.values()))
            parts = run(Work(graph, [key for work in works.values() for key in work.keys]))
            each = iter(parts)
            answers |= {name: [next(each) for _ in work.keys] for name, work in works.items()}
    if passes := {name: one for name, one in requests.items() if isinstance(one, _Pass)}:
        held = [kept for one in passes.values() for kept in one.held]
        if any(one.is_counted for one in passes.values()):
            runner.progress.start_pass(len(held))
        answers |= runner.reduce(
            held,
            partial(_by_owner, {name: one.function for name, one in passes.items()}),
            partial(_combine_by_owner, {name: one.combine for name, one in passes.items()}),
        )
    return {name: answers[name] for name in requests if name in answers}


def _by_owner(functions: dict[str, Callable[[Any], Any]], kept: Kept | LeftBehind) -> dict:
    return {kept.owner: functions[kept.owner](kept)}


def _combine_by_owner(combines: dict[str, Callable[[list], Any]], parts: list[dict]) -> dict:
    owned = {name: [part[name] for part in parts if name in part] for name in combines}
    return {name: combines[name](own) for name, own in owned.items() if own}
