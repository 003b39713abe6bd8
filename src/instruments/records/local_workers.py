"""Doing the tasks of a record in this process, one batch after another."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Generic, TypeVar

from instruments.records.batch import Batch, Pairs
from instruments.records.conclusion import Conclusion, NeighbourhoodUses
from instruments.records.store import Store
from instruments.records.survey import Survey

T = TypeVar("T")


@dataclasses.dataclass
class LocalWorkers(Generic[T]):
    """The batches are named by their numbers. Level 1 is read again for each stage that needs it."""

    store: Store
    read_chunks: Callable[[], Iterator[Pairs]]  # from the start of level 1
    make_batch: Callable[[str, Callable[[], Pairs], Store], Batch]
    finish: Callable[[Conclusion, Batch], T]
    _unread: Iterator[Pairs] = dataclasses.field(default_factory=lambda: iter(()))
    _next_number: int | None = None  # of the first chunk in `_unread`

    def survey(self, task: Survey) -> list[str]:
        names = []
        for number, pairs in enumerate(self.read_chunks()):
            names.append(str(number))
            task(self.make_batch(str(number), functools.partial(list, pairs), self.store))
        return names

    def perform(self, tasks: Mapping[str, Callable[[Batch], None]]) -> None:
        for name in sorted(tasks, key=int):
            tasks[name](self._batch(name))

    def conclude(self, conclusions: Mapping[str, Conclusion]) -> list[T]:
        uses, results = NeighbourhoodUses(self.store, conclusions), []
        for name, conclusion in conclusions.items():
            results.append(self.finish(conclusion, self._batch(name)))
            uses.end(name)
        return results

    def _batch(self, name: str) -> Batch:
        return self.make_batch(name, functools.partial(self._read, int(name)), self.store)

    def _read(self, number: int) -> Pairs:
        """Go on from the last chunk that was read. Only an earlier one makes the reading start again."""
        if self._next_number is None or number < self._next_number:
            self._unread, self._next_number = self.read_chunks(), 0
        skipped, self._next_number = number - self._next_number, number + 1
        return next(itertools.islice(self._unread, skipped, None), [])
