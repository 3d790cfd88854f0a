"""CVaR from minibatches.

A batch's own CVaR is too low if it has few samples in the tail. Rockafellar and Uryasev's form

    CVaR(v) = t + E[(v − t)₊] / (1 − level),   with t the quantile of v at that level,

is a mean over the samples once t is known, and an error in t counts only to second order. So t is
taken from the values of the last few batches, together with the present one's.

With w = 1/(1 − level) beyond t and 0 elsewhere, the gradient is E[w·∇v] = E[∇v] + Cov(w, ∇v). The
second form is used, as a batch without a sample in the tail then still moves the players.
"""

import math
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from enum import Enum, auto

import torch
from torch import Tensor

from .risk import CVaR, Risk

# The latest values of each cost and constraint that has a CVaR.
Windows = dict[str, Tensor]
# A window has so many values in the tail.
_IN_TAIL = 32


class Visit(Enum):
    """What a call's batch is to the steps."""

    ASIDE = auto()  # none of theirs
    FIRST = auto()  # a step's, so its values join the windows
    AGAIN = auto()  # the same once more, so the same samples make up its tail


@dataclass
class _Call:
    windows: Windows
    visit: Visit
    # A function that is measured twice in one call has a window for each time.
    measured: Counter[str] = field(default_factory=Counter)


_call: ContextVar[_Call | None] = ContextVar("call_with_windows", default=None)


@contextmanager
def remembering(windows: Windows, visit: Visit) -> Iterator[None]:
    """For one call of the user's functions."""
    token = _call.set(_Call(windows, visit))
    try:
        yield
    finally:
        _call.reset(token)


def over_batch(risk: Risk, values: Tensor, label: str) -> Tensor:
    """The measure of `values`, which have the batch along their first axis."""
    if not (isinstance(risk, CVaR) and risk.weight):
        return values.mean(0)
    known = _with_earlier(values.detach(), label, math.ceil(_IN_TAIL / (1 - risk.level)))
    shares, quantile = risk._tail(known, known.new_full((len(known),), 1 / len(known)))
    weights = shares[: len(values)] / (1 - risk.level)
    mean = values.mean(0)
    tail = quantile + (weights * (values.detach() - quantile)).mean(0)
    if len(values) > 1:
        surrogate = mean + (weights * (values - mean)).sum(0) / (len(values) - 1)
    else:
        surrogate = (weights * values).sum(0)
    # The value of the tail, with the gradient of the surrogate.
    return torch.lerp(mean, tail + (surrogate - surrogate.detach()), risk.weight)


def _with_earlier(values: Tensor, label: str, count: int) -> Tensor:
    """`values`, and then as many earlier ones as make `count`, if there are such."""
    call = _call.get()
    if call is None:
        return values
    call.measured[label] += 1
    key = f"{label} {call.measured[label]}"
    earlier = call.windows.get(key, values[:0])
    if call.visit is Visit.AGAIN:
        return earlier
    known = torch.cat([values, earlier[: max(count - len(values), 0)]])
    if call.visit is Visit.FIRST:
        call.windows[key] = known
    return known
