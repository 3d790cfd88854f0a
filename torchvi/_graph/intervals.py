"""Interval arithmetic on arrays. What cannot be told, such as ∞ − ∞, is the whole line."""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .forms import reduce_entries


class Interval(NamedTuple):
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, low: Any, high: Any) -> "Interval":
        low, high = np.broadcast_arrays(low, high)
        return cls(np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high))

    @classmethod
    def between(cls, a: Any, b: Any) -> "Interval":
        """With ends in either order."""
        return cls.of(np.minimum(a, b), np.maximum(a, b))

    @classmethod
    def filled(cls, size: int, low: float = -np.inf, high: float = np.inf) -> "Interval":
        return cls(np.full(size, low, float), np.full(size, high, float))

    def at(self, index: Any) -> "Interval":
        return Interval(self.low[index], self.high[index])

    def put(self, index: Any, values: "Interval") -> None:
        self.low[index] = values.low
        self.high[index] = values.high

    def negated(self) -> "Interval":
        return Interval(-self.high, -self.low)

    def plus(self, other: "Interval") -> "Interval":
        return Interval.of(self.low + other.low, self.high + other.high)

    def times(self, other: "Interval") -> "Interval":
        """An infinite end is never reached, so 0·∞ is 0."""
        corners = [a * b for a in self for b in other]
        for corner in corners:
            corner[np.isnan(corner)] = 0
        return Interval(np.minimum.reduce(corners), np.maximum.reduce(corners))

    def where(self, condition: np.ndarray, other: "Interval") -> "Interval":
        return Interval(*(np.where(condition, a, b) for a, b in zip(self, other, strict=True)))

    def summed(self, target: np.ndarray | None, size: int) -> "Interval":
        """With entry k added to entry `target[k]` of the outcome."""
        if target is None:
            return self
        return Interval.of(*(np.bincount(target, end, size) for end in self))

    def through(self, form: csr_array) -> "Interval":
        """The range of each row of `form`, if these are the ranges of the columns."""
        ends = [end[form.indices] * form.data for end in self]
        for end in ends:
            end[np.isnan(end)] = 0
        low = reduce_entries(form, np.minimum(*ends), np.add)
        return Interval.of(low, reduce_entries(form, np.maximum(*ends), np.add))
