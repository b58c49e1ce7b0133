"""How a recipe says how far it is, without knowing about terminals."""

from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")

# Called, perhaps from several threads, with a task's name and total after each of its steps.
Progress = Callable[[str, int], None]


def silent(task: str, total: int) -> None:
    """Report nothing."""


def tracked(items: Iterable[T], progress: Progress, task: str, total: int) -> Iterator[T]:
    for item in items:
        progress(task, total)
        yield item
