"""Catches the kinks of the user's functions as they run, and lifts or rounds them.

A site is one call of a kinked function. Sites are numbered in the order of the calls, which is the
same at every point, as code under vmap cannot branch on its data.

Lifting writes max(a, b) as b + w(a − b), with an unknown w in [0, 1] that is complementary to
b − a. The problem is then smooth, and meets the kink exactly. Rounding replaces the kink by a
quartic within a given width, and suits kinks that move with each sample.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._model.modules import inside_module
from .kinked_functions import COMPARISONS, COUNTS, REWRITES, ranked


class Unknown(NamedTuple):
    """Some of the unknowns that lifting adds."""

    natural: Tensor  # the values that give the function itself
    central: Tensor  # values well inside their bounds
    lower: float
    upper: float
    is_weight: bool


@dataclass
class Treatment:
    """What stands in for the kinks of one site. This one leaves them as they are, and takes notes.

    `gaps` change sign where a kink is crossed.
    """

    gaps: list[Tensor] = field(default_factory=list)
    unknowns: list[Unknown] = field(default_factory=list)
    rows: list[Tensor] = field(default_factory=list)
    # Whether the kink is of a kind that is mostly harmless: a norm's tip, or a `where`.
    doubtful: bool = False
    abrupt: bool = False  # whether it is a sign or an indicator
    comparisons: Mapping[int, tuple[Tensor, Tensor]] = field(default_factory=dict)
    certain: bool = False  # whether it must be lifted, as the cut of a risk measure must
    # For each of `unknowns`, whether its first axis runs over scenarios.
    by_scenario: list[bool] = field(default_factory=list)

    def _switch(self, gap: Tensor) -> None:
        self.gaps.append(gap)
        natural = (1 + gap.sign()) / 2
        self.unknowns.append(Unknown(natural, torch.full_like(gap, 0.5), 0.0, 1.0, True))

    def larger(self, a: Tensor, b: Tensor) -> Tensor:
        self._switch(a - b)
        return torch.maximum(a, b)

    def top(self, pieces: Tensor, count: int) -> Tensor:
        size = pieces.shape[-1]
        ordered = pieces.topk(min(count + 1, size)).values
        level = ordered[..., count - 1 : count]
        above, tied = (mask.to(pieces.dtype) for mask in (pieces > level, pieces == level))
        natural = above + tied * (count - above.sum(-1, keepdim=True)) / tied.sum(-1, keepdim=True)
        even = torch.full_like(pieces, count / size)
        self.gaps.append(pieces - (level + ordered[..., -1:]) / 2)
        self.unknowns.append(Unknown(natural, even, 0.0, math.inf if count == 1 else 1.0, True))
        self.unknowns.append(Unknown(level, level, -math.inf, math.inf, False))
        return ordered[..., :count].sum(-1)

    def length(self, vector: Tensor) -> Tensor:
        self.doubtful, size = True, vector.norm(dim=-1, keepdim=True)
        direction = vector / torch.where(size > 0, size, 1.0)
        self.gaps.append(size)
        self.unknowns.append(Unknown(direction, direction / 2, -math.inf, math.inf, False))
        self.unknowns.append(Unknown(size, 2 * size, 0.0, math.inf, False))
        return size[..., 0]

    def step(self, gap: Tensor) -> Tensor:
        self.abrupt = True
        return self._mix(gap, gap > 0, gap.new_ones(()), gap.new_zeros(()))

    def choose(self, condition: Tensor, a: Tensor, b: Tensor) -> Tensor | None:
        if id(condition) not in self.comparisons:
            return None
        return self._mix(self.comparisons[id(condition)][1], condition, a, b)

    def _mix(self, gap: Tensor, condition: Tensor, a: Tensor, b: Tensor) -> Tensor:
        self.doubtful = True
        self._switch(gap)
        return torch.where(condition, a, b)


# Within a map over the scenarios: the present one's index, and their number.
scenario: ContextVar[tuple[Tensor, int] | None] = ContextVar("scenario", default=None)
_catcher: ContextVar["Catcher | None"] = ContextVar("catcher", default=None)


class Supply:
    """Hands out the entries of a vector in turn."""

    def __init__(self, vector: Tensor) -> None:
        self._vector, self._used = vector, 0

    def take(self, like: Tensor) -> Tensor:
        """Within a map over scenarios, each scenario gets entries of its own."""
        index, count = scenario.get() or (None, 1)
        first, self._used = self._used, self._used + count * like.numel()
        entries = self._vector[first : self._used]
        if index is not None:
            # Under vmap, index_select would give every scenario a gradient for all of them.
            entries = entries.reshape(count, -1)[index]
        return entries.reshape(like.shape)


class Lifted(Treatment):
    def __init__(self, supply: Supply) -> None:
        super().__init__()
        self.take = supply.take

    def larger(self, a: Tensor, b: Tensor) -> Tensor:
        gap = a - b
        weight = self.take(gap)
        self.rows.append(-gap)
        # A bound such as clamp's may be infinite, and then has no weight.
        return weight * _finite(a) + (1 - weight) * _finite(b)

    def top(self, pieces: Tensor, count: int) -> Tensor:
        weights, level = self.take(pieces), self.take(pieces[..., :1])
        self.rows += [level - pieces, count - weights.sum(-1)]
        return (weights * pieces).sum(-1)

    def length(self, vector: Tensor) -> Tensor:
        direction, size = self.take(vector), self.take(vector[..., :1])
        self.rows += [size * direction - vector, (1 - direction.square().sum(-1)) / 2]
        return (direction * vector).sum(-1)

    def _mix(self, gap: Tensor, condition: Tensor, a: Tensor, b: Tensor) -> Tensor:
        weight = self.take(gap)
        self.rows.append(-gap)
        return weight * _finite(a) + (1 - weight) * _finite(b)


class Rounded(Treatment):
    """Without a supply of widths, it only notes the gaps that need one."""

    def __init__(self, supply: Supply | None) -> None:
        super().__init__()
        self._supply = supply

    def _band(self, gap: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Where the gap is within its width, the width, and the gap in widths."""
        self.gaps.append(gap)
        width = torch.zeros_like(gap) if self._supply is None else self._supply.take(gap)
        near = gap.abs() < width
        return near, width, torch.where(near, gap, 0.0) / torch.where(near, width, 1.0)

    def larger(self, a: Tensor, b: Tensor) -> Tensor:
        near, width, u = self._band(a - b)
        square = u.square()
        return torch.where(
            near, b + width * (3 + 8 * u + (6 - square) * square) / 16, torch.maximum(a, b)
        )

    def top(self, pieces: Tensor, count: int) -> Tensor:
        """Only the last piece that counts and the first that does not can trade places."""
        if count == pieces.shape[-1]:
            return pieces.sum(-1)
        ordered = pieces.topk(count + 1).values
        return ordered[..., :-2].sum(-1) + self.larger(ordered[..., -2], ordered[..., -1])

    def length(self, vector: Tensor) -> Tensor:
        return vector.norm(dim=-1)

    def _mix(self, gap: Tensor, condition: Tensor, a: Tensor, b: Tensor) -> Tensor:
        near, _, u = self._band(gap)
        weight = (2 + (3 - u.square()) * u) / 4
        mixed = weight * _finite(a) + (1 - weight) * _finite(b)
        return torch.where(near & (a + b).isfinite(), mixed, torch.where(condition, a, b))


class Branch(Treatment):
    """Takes the first piece of a kink of two, or the second, whichever is larger."""

    def __init__(self, first: bool) -> None:
        super().__init__()
        self._first = first

    def larger(self, a: Tensor, b: Tensor) -> Tensor:
        self.gaps.append(a - b)
        return torch.broadcast_tensors(a, b)[0 if self._first else 1]


def _finite(value: Tensor) -> Tensor:
    return torch.where(value.isfinite(), value, 0.0)


class Catcher(TorchFunctionMode):
    """`treat(number)` gives a site's treatment, or None to leave it alone."""

    def __init__(self, treat: Callable[[int], Treatment | None]) -> None:
        super().__init__()
        self._treat, self._calls = treat, 0
        # Holding a condition keeps its id from being reused.
        self._comparisons: dict[int, tuple[Tensor, Tensor]] = {}
        self._sorted: dict[int, tuple[Tensor, Tensor, bool]] = {}
        self.owner, self.rewrites = "", REWRITES
        self.sites: dict[int, tuple[str, Treatment]] = {}
        # By player: its risk-adjusted probabilities over the true ones, where those are lifted.
        self.tilts: dict[str, Tensor] = {}
        self._paused = False

    def announce(self, owner: str) -> None:
        self.owner = owner

    @contextmanager
    def catching(self) -> Iterator[None]:
        token = _catcher.set(self)
        try:
            with self:
                yield
        finally:
            _catcher.reset(token)

    def site(self, label: str) -> Treatment | None:
        """A site that its caller fills in."""
        self._calls += 1
        if (treatment := self._treat(self._calls)) is not None:
            self.sites[self._calls] = label, treatment
        return treatment

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: Any,
        args: tuple[Any, ...] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        if self._paused:
            return func(*args, **kwargs)
        if name in COMPARISONS and len(args) == 2 and _is_real(args[0]):
            condition = func(*args, **kwargs)
            self._comparisons[id(condition)] = condition, COMPARISONS[name] * (args[0] - args[1])
            return condition
        if inside_module():
            return func(*args, **kwargs)
        if name in COUNTS:
            args = self._counted(name, args)
        if name == "sort" and args and _is_real(args[0]) and args[0].ndim == 1:
            result, descending = func(*args, **kwargs), kwargs.get("descending", any(args[2:]))
            self._sorted[id(result.values)] = result.values, args[0], descending
            return result
        if name == "__getitem__" and id(args[0]) in self._sorted and self.rewrites is REWRITES:
            entries, descending = self._sorted[id(args[0])][1:]
            if isinstance(args[1], int | slice):
                result = self._rewritten("sort", ranked, (entries, descending, args[1]), {})
                return func(*args) if result is None else result
        if name in self.rewrites and args and (name == "where" or _is_real(args[0])):
            result = self._rewritten(name, self.rewrites[name], args, kwargs)
            return func(*args, **kwargs) if result is None else result
        return func(*args, **kwargs)

    def _rewritten(
        self, name: str, rewrite: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> Any:
        """The next site's value under its treatment, or None if it is left alone."""
        self._calls += 1
        if (treatment := self._treat(self._calls)) is None:
            return None
        treatment.comparisons = self._comparisons
        try:
            result = rewrite(treatment, *args, **kwargs)
        except TypeError:  # a form of the call that the rewrite does not know
            return None
        if result is None or not (treatment.gaps or treatment.rows):
            return None
        self.sites[self._calls] = f"{name} in {self.owner}", treatment
        return result

    def _counted(self, name: str, args: tuple[Any, ...]) -> tuple[Any, ...]:
        """With a step in place of a comparison that the call turns into numbers."""
        known = [place for place, value in enumerate(args) if id(value) in self._comparisons]
        others = [value for place, value in enumerate(args) if place not in known]
        if len(known) != 1 or any(getattr(value, "dtype", value) is torch.bool for value in others):
            return args
        place, gap = known[0], self._comparisons[id(args[known[0]])][1]
        step = self._rewritten(name, lambda kinks: kinks.step(gap), (), {})
        return args if step is None else (*args[:place], step, *args[place + 1 :])


def _is_real(value: Any) -> bool:
    return isinstance(value, Tensor) and value.is_floating_point() and value.numel() > 0


def present_catcher() -> Catcher | None:
    return _catcher.get()


@contextmanager
def uncaught() -> Iterator[None]:
    """For our own arithmetic between the user's functions."""
    catcher = _catcher.get() or Catcher(lambda number: None)
    before, catcher._paused = catcher._paused, True
    try:
        yield
    finally:
        catcher._paused = before
