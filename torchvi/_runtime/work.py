"""Counts the work of a solve."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass


@dataclass
class Work:
    """Counts the pairs of a point and a sample at which each run's map was evaluated."""

    evaluations: int = 0

    def count(self, evaluations: int) -> None:
        self.evaluations += evaluations

    def reset(self, evaluations: int) -> None:
        self.evaluations = evaluations

    @contextmanager
    def uncounted(self) -> Iterator[None]:
        """For work that a resumed run repeats, which must not show in its count."""
        before = self.evaluations
        try:
            yield
        finally:
            self.evaluations = before
