"""Where a job's work on whole files runs: on this process's threads, or on a cluster."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from gpuoph._base import threads
from gpuoph._readers.reading import FileReader


class Task(NamedTuple):
    """function(readers, *arguments)"""

    function: Callable[..., Any]
    readers: Sequence[FileReader]
    arguments: tuple[Any, ...]

    def run(self) -> Any:
        return self.function(self.readers, *self.arguments)


Spread = Callable[[Sequence[Task]], list[Any]]


def on_threads(tasks: Sequence[Task]) -> list[Any]:
    return threads.run_all(Task.run, tasks)
