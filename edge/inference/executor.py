"""The interface through which a step submits calls of the networks. The pools behind it are in `edge.streaming`."""

from collections.abc import Sequence
from typing import Any, Protocol


class Runner(Protocol):
    """A graph, or a step that keeps no state, so that a copy of it gives the same results."""

    def run(self, inputs: Any, /) -> Any:
        """The result for these inputs, which is never None."""


Call = tuple[Runner, Any]  # a runner and its inputs


class PendingCalls:
    """Calls that have been submitted. In this base class they are run when their results are asked for."""

    def __init__(self, calls: Sequence[Call]) -> None:
        self._calls = calls

    @property
    def is_on_other_process(self) -> bool:
        """Whether another process has yet to finish one of the calls, so that `results` might wait for it."""
        return False

    def results(self) -> list[Any]:
        """The result of each call, in their order.

        Raises:
            ModelError: if a graph cannot be run. The errors of other runners are passed on too.
        """
        return [runner.run(inputs) for runner, inputs in self._calls]


class Executor:
    """Runs calls. This base class uses only the caller's own thread."""

    cores = 1  # that may run calls at the same time, the caller's included

    def submit(self, calls: Sequence[Call], is_urgent: bool) -> PendingCalls:
        """Hand over some calls, and return at once.

        Args:
            calls: each with inputs that are not changed until the results have been taken.
            is_urgent: whether they go ahead of all calls that wait.
        """
        return PendingCalls(calls)
