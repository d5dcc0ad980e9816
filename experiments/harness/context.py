"""What an experiment is told about the run that it is part of."""

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence
from typing import TypeVar

from rich.progress import Progress

T = TypeVar("T")
Shape = tuple[int, int]

# Every quick experiment uses this shape, so that each program compiles once.
QUICK_SHAPE = (2000, 10)


class Unavailable(Exception):
    """An optional dependency is missing. The message says how to get it."""


@dataclasses.dataclass(frozen=True)
class Context:
    quick: bool
    bars: Progress

    def pick(self, full: T, quick: T) -> T:
        return quick if self.quick else full

    def shape(self, n: int, d: int) -> Shape:
        return self.pick((n, d), QUICK_SHAPE)

    def notice(self, message: str) -> None:
        self.bars.console.print(message, markup=False, highlight=False, soft_wrap=True)

    @contextlib.contextmanager
    def showing(self, title: str) -> Iterator[None]:
        """Keep the progress bars on screen, under this title."""
        task = self.bars.add_task(title, total=None)
        self.bars.live.transient = True
        with self.bars if self.bars.console.is_terminal else contextlib.nullcontext():
            try:
                yield
            finally:
                self.bars.remove_task(task)

    def track(self, items: Sequence[T], label: str) -> Iterator[T]:
        """The items, with a progress bar."""
        task = self.bars.add_task(f"  {label}", total=len(items))
        try:
            for item in items:
                yield item
                self.bars.advance(task)
        finally:
            self.bars.remove_task(task)
