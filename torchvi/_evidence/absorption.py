"""The rounding that large constants hide from tiny moves.

In float32, 10⁶ + a is the same for all a between 0 and 0.03. So no move nearby shows that a row
which compares two such sums, or takes the constant off again, is good only to 0.06. It shows in
Monte Carlo arithmetic: the map is evaluated with each sum s replaced by s·(1 + K·u·eps/2), for
random u in [−1, 1], and

    δ = (F with those sums − F) / K

is a draw of its rounding, to first order. A constant that only adds to a cost leaves no trace.
"""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._linear.system import Local
from .._runtime.vectors import finite


@dataclass(frozen=True)
class AbsorptionSettings:
    # K. It is large, so that two sums seldom get the same error, which would cancel.
    amplified: float = 512.0
    draws: int = 4
    # The random numbers repeat after so many, which is a prime.
    numbers: int = 1021
    # A row's rounding counts as hidden beyond so many roundings of its terms.
    hidden: float = 8.0
    # Under this share of the terms, it is not what has kept a run from converging.
    coarse: float = 1e-7
    coarse_in_float32: float = 1e-4


SETTINGS = AbsorptionSettings()

_SUMS = frozenset(
    (
        *("add", "radd", "sub", "rsub", "subtract", "addcmul", "addcdiv", "lerp", "logaddexp"),
        *("sum", "mean", "cumsum", "logsumexp", "index_add", "scatter_add", "linear"),
        *("dot", "mv", "mm", "bmm", "matmul", "rmatmul", "addmv", "addmm", "baddbmm"),
    )
)
_SUMS_IN_PLACE = frozenset(("add_", "sub_", "__iadd__", "__isub__"))


class _NoisySums(TorchFunctionMode):
    """`numbers` are the u, which are used in turn. Each scenario of a vmap gets its own."""

    def __init__(self, numbers: Tensor) -> None:
        super().__init__()
        self._numbers = numbers
        self._used = 0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        value = func(*args, **(kwargs or {}))
        name = getattr(func, "__name__", "").partition(".")[0]
        if name.strip("_") not in _SUMS and name not in _SUMS_IN_PLACE:
            return value
        if not isinstance(value, Tensor) or not value.is_floating_point():
            return value
        whole = torch.func.debug_unwrap(value)
        # A tensor that no decision has reached may be the user's own, and must stay as it is.
        is_written = any(value is each for each in (*args, *(kwargs or {}).values()))
        if whole.layout == torch.strided and (whole.requires_grad or not is_written):
            share = SETTINGS.amplified * torch.finfo(whole.dtype).eps / 2
            whole.data.addcmul_(whole.data, self._next(whole), value=share)
        return value

    def _next(self, like: Tensor) -> Tensor:
        first = self._used % len(self._numbers)
        self._used += like.numel()
        last = first + like.numel()
        rounds = math.ceil(last / len(self._numbers))
        numbers = self._numbers.repeat(rounds) if rounds > 1 else self._numbers
        return numbers[first:last].view(like.shape).to(like)


def hidden_rounding(local: Local) -> Tensor | None:
    """Draws (count, runs, size), which are zero in the rows that hide none. None if no row does."""
    system = local.system
    mcp = system.mcp
    inside = mcp.inside(local.z)[0]
    is_plain = mcp.data.offset is None and torch.equal(inside, local.z)
    value = local.value if is_plain else mcp.map(inside)

    def draw(seed: int, sign: int) -> Tensor:
        numbers = mcp.placement.random((SETTINGS.numbers,), "absorption", seed)
        try:
            with _NoisySums(sign * numbers):
                noisy = mcp.map(inside)
        except MemoryError:
            raise
        except Exception:
            # The user's code may check its numbers, as a distribution does its probabilities.
            return torch.zeros_like(value)
        return finite(noisy - value) * (sign / SETTINGS.amplified)

    visible = SETTINGS.hidden * system.eps * _own_terms(local)
    is_smooth = ~local.scaling.is_steep
    first = draw(0, 1)
    is_held = system.unbalanced(local.z, local.value) != local.value
    is_firm = is_held & (local.value.abs() > SETTINGS.amplified * first.abs())
    if not ((first.abs() > visible) & is_smooth & ~is_firm).any():
        return None
    draws = []
    for seed in range(SETTINGS.draws):
        forwards = draw(seed, 1) if seed else first
        backwards = draw(seed, -1)
        # What does not turn with the errors' sign is a jump that they have crossed.
        least = torch.where(forwards.abs() < backwards.abs(), forwards, backwards)
        draws.append(least * (forwards.sign() == backwards.sign()))
    stacked = torch.stack(draws)
    is_hidden = (stacked.abs().amax(0) > visible) & is_smooth
    return stacked * is_hidden if is_hidden.any() else None


def own_sizes(local: Local) -> Tensor:
    """Zero for the levels that the engine adds, which are as large as the constants themselves."""
    unknowns = local.system.unknowns
    sizes = torch.where(unknowns.is_weight, 1.0, unknowns.members.inf_norm(local.scaling.sizes))
    return sizes * (unknowns.is_decision | unknowns.is_dual)


def _own_terms(local: Local) -> Tensor:
    return local.matrix.magnitudes(own_sizes(local)) + local.value.abs()


def absorption_advice(local: Local, runs: Tensor) -> str:
    """If large constants leave too few digits in these runs, the sentences that say so."""
    system = local.system
    draws = hidden_rounding(local)
    if draws is None:
        return ""
    shares = (draws.abs().amax(0) / _own_terms(local)).nan_to_num(0.0).where(runs, 0.0).amax(0)
    if shares.max() <= (SETTINGS.coarse if system.is_float64 else SETTINGS.coarse_in_float32):
        return ""
    return (
        f"Large constants leave too few digits to confirm a solution, above all in "
        f"{system.unknowns.describe(int(shares.argmax()))}. Take them out of the costs and the "
        f"constraints{', or use float64' * (not system.is_float64)}. "
    )
