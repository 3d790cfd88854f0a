"""The update rules, as pure functions. The optimizers and the solver's loop both call them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

Operator = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class GainSettings:
    """An extragradient step is safe while stepsize × local Lipschitz constant stays under 1."""

    # The gain aims at this product, and a step that meets a larger one than the limit is dropped.
    aim: float = 0.6
    limit: float = 0.9
    # In one step it changes by a factor between these, as one step measures the constant poorly.
    cut: float = 0.1
    growth: float = 1.3
    # It stays within these, so that it can recover from a kink and from a flat stretch.
    least: float = 1e-15
    most: float = 1e6


GAIN = GainSettings()


def projected_step(x: Tensor, value: Tensor, step: Tensor, project: Operator) -> Tensor:
    """Π(x − γF)."""
    return project(torch.addcmul(x, step, value, value=-1))


class Extrapolation(NamedTuple):
    middle: Tensor
    middle_value: Tensor
    point: Tensor


def extragradient_step(
    x: Tensor, value: Tensor, step: Tensor, operator: Operator, project: Operator
) -> Extrapolation:
    """y = Π(x − γF(x)), then Π(x − γF(y))."""
    middle = projected_step(x, value, step, project)
    middle_value = operator(middle)
    return Extrapolation(middle, middle_value, projected_step(x, middle_value, step, project))


def stiffness(
    x: Tensor, value: Tensor, step: Tensor, trial: Extrapolation, length: Tensor, total: Operator
) -> Tensor:
    """Stepsize × Lipschitz constant as this step met it, in units of `length`.

    Only the part of F(x) − F(y) that moved the point counts, so bounds do not slow the rest.
    """
    out = (trial.middle - x) / length
    back = (trial.point - trial.middle) / length
    change = step * (value - trial.middle_value) / length
    sums = total(torch.stack([change * back, out * out, back * back]))
    ratio = sums[0] / (sums[1].sqrt() * sums[2].sqrt()).clamp(min=torch.finfo(x.dtype).tiny)
    return torch.where(sums[1] == 0, GAIN.aim, ratio)


def adapt_gain(gain: Tensor, stiff: Tensor) -> tuple[Tensor, Tensor]:
    """The next factor on the stepsizes, and whether the step that met `stiff` is kept."""
    wanted = (GAIN.aim / stiff.abs()).clamp(GAIN.cut, GAIN.growth)
    factor = torch.where(stiff.isfinite(), wanted, GAIN.cut)
    return (gain * factor).clamp(GAIN.least, GAIN.most), stiff <= GAIN.limit


def taper(position: Tensor, window: Tensor) -> Tensor:
    """Averaging weights that fade at both ends of a window, where oscillation would leak in."""
    return torch.sin(torch.pi * (position + 0.5) / window).square() * 2 / window


def anneal(
    shift: Tensor, last_shift: Tensor, drift: Tensor, path: Tensor, window: int, total: Operator
) -> Tensor:
    """The factor on each group's stepsize after a window: sign-change control.

    `shift` is the move of the window's average, `drift` and `path` the mean step and its mean
    magnitude. Steps double while they add up to more than a random walk would, and halve when
    the average turns back or has come to rest.
    """
    net, gross, turn = total(torch.stack([drift.abs(), path, shift.sign() * last_shift]))
    travelling = (net > min(0.5, 3 / window**0.5) * gross) & (turn >= 0)
    settled = (turn < 0) | (net < 0.1 / window * gross)
    return torch.where(travelling, 2.0, torch.where(settled, 0.5, 1.0)).to(path)
