"""The processes that share a solve. This is the team of one; `distributed` has the others."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from torch import Tensor

SPLITS = ("players", "samples", "runs")


class Team:
    rank = 0
    size = 1
    split: str | None = None

    def share(self, total: int, over: str, rank: int | None = None, first: int = 0) -> slice:
        """The part of `total` things that falls to a rank, dealt out from the rank `first` on."""
        if self.split != over:
            return slice(0, total)
        place = ((self.rank if rank is None else rank) - first) % self.size
        each, extra = divmod(total, self.size)
        start = place * each + min(place, extra)
        return slice(start, start + each + (place < extra))

    def mean(self, value: Tensor, over: str) -> Tensor:
        return value if self.ways(over) == 1 else self.sum(value, over) / self.size

    def ways(self, over: str) -> int:
        return self.size if self.split == over else 1

    def sum(self, value: Tensor, over: str) -> Tensor:
        """Add `value` across the ranks if they divide `over`."""
        return value

    def max(self, value: Tensor, over: str) -> Tensor:
        return value

    def stack(self, value: Tensor) -> Tensor:
        """Every rank's `value`, along a new first axis."""
        return value[None]

    def any(self, flags: Tensor | bool) -> bool:
        """Whether any flag is set on any rank. Every branch on data goes through here."""
        return bool(flags.any() if isinstance(flags, Tensor) else flags)

    def agree(self, values: Sequence[float]) -> list[float]:
        """The largest of each number over the ranks."""
        return list(values)

    def all(self, flags: Tensor) -> bool:
        return not self.any(~flags)

    def collect(self, value: Any) -> list[Any]:
        """Every rank's `value`, which is plain data."""
        return [value]

    @contextmanager
    def together(self) -> Iterator[None]:
        """Let an exception on one rank end the block on all of them."""
        yield
