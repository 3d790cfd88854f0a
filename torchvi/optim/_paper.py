"""The paper's three methods: projected steps that differ in their stepsizes alone."""

from dataclasses import asdict
from functools import partial, reduce
from typing import Any

import torch
from torch import Tensor

from .._runtime.checks import number
from .._sets import Domain
from . import _base
from ._base import Closure, Group, ProjectedOptimizer
from ._rules import projected_step
from ._schedules import Harmonic, Recursive, Schedule, Theorem

_CONSTANTS = ("eta", "lipschitz", "nu", "diameter", "c")


class _Scheduled(ProjectedOptimizer):
    """A group's `lr` is the stepsize that its next step will take."""

    def _schedule(self, group: Group) -> Schedule:
        raise NotImplementedError

    # Outside the graph, so that a compiled `step` sees tensors and is compiled once.
    @torch.compiler.disable
    def _take_stepsizes(self) -> list[Tensor | None]:
        steps: list[Tensor | None] = [None] * len(self.param_groups)
        for index, group in enumerate(self.param_groups):
            if _base.has_gradient(group):
                steps[index] = _base.scalar(group, float(group["lr"]))
                self._move_on(group)
        return steps

    def _move_on(self, group: Group) -> None:
        group["step"] += 1
        group["lr"] = self._schedule(group).following(float(group["lr"]), group["step"])

    def step(self, closure: Closure | None = None) -> Any:
        """Take one projected step for every player that has a gradient."""
        with torch.enable_grad():
            loss = None if closure is None else closure()
        steps = self._take_stepsizes()
        with torch.no_grad():
            for group, step in zip(self.param_groups, steps, strict=True):
                if step is not None:
                    x = _base.point(group)
                    project = partial(_base.project, group)
                    _base.assign(group, projected_step(x, _base.gradient(group), step, project))
        return loss


class HSA(_Scheduled):
    """Harmonic stepsizes: x ← Π(x − (θ/k)·grad) for k = 1, 2, ...

    A group may set its own `theta`, or `lr`, which means the same.

    >>> x = torch.zeros((), requires_grad=True)
    >>> optimizer = HSA([x], theta=0.5)
    >>> ((x - 1) ** 2).backward()
    >>> optimizer.step()
    >>> x.item(), optimizer.param_groups[0]["lr"]
    (1.0, 0.25)
    """

    def __init__(
        self, params: Any, theta: float = 1.0, *, projection: Domain = None, maximize: bool = False
    ) -> None:
        super().__init__(params, projection, maximize, theta=number("theta", theta))

    def _prepare(self, group: Group) -> None:
        theta = number("theta", group.get("lr", group["theta"]))
        group.update(theta=theta, lr=theta, step=0)

    def _schedule(self, group: Group) -> Schedule:
        return Harmonic(group["theta"])


class DASA(_Scheduled):
    """Distributed adaptive stepsizes (Theorem 1): x_i ← Π(x_i − γ_i·grad_i), where

        γ_{0,i} = r_i c D² / ((1 + β)² ν²),   γ_{k,i} = γ_{k−1,i} (1 − (c/r_i) γ_{k−1,i}),

    and β = (η − 2c)/L. The map must be `eta`-strongly monotone and `lipschitz`-continuous, with
    noise of variance at most `nu`², on a set within `diameter` of the start. `c` lies in
    (0, η/2] and is η/4 by default; each group's `r` lies in [1, 1 + β].

    The theorem needs ν ≥ DL/√2, which often makes the steps very small. `relaxed=True` admits any
    ν that keeps them positive, such as the paper's ν = D: the iterates still converge almost
    surely, but `error_bound` is given up. So it is when a group sets its first stepsize as `lr`.

    >>> x = torch.zeros((), requires_grad=True)
    >>> optimizer = DASA([x], eta=2, lipschitz=2, nu=2, diameter=1, c=1)
    >>> optimizer.param_groups[0]["lr"], optimizer.error_bound()
    (0.25, 1.0)
    """

    def __init__(
        self,
        params: Any,
        *,
        eta: float,
        lipschitz: float,
        nu: float,
        diameter: float,
        c: float | None = None,
        r: float = 1.0,
        relaxed: bool = False,
        projection: Domain = None,
        maximize: bool = False,
    ) -> None:
        theorem = Theorem.checked(eta, lipschitz, nu, diameter, c, relaxed)
        super().__init__(params, projection, maximize, r=theorem.ratio(r), **asdict(theorem))

    def _prepare(self, group: Group) -> None:
        for name in _CONSTANTS:
            if group[name] != self.defaults[name]:
                raise ValueError(f"{name} is common to all players; a group cannot set its own")
        if self.param_groups:
            # After a load, the groups hold the constants in force.
            group.update({name: self.param_groups[0][name] for name in _CONSTANTS})
        theorem = _theorem(group)
        group["r"] = theorem.ratio(group["r"])
        schedule = theorem.schedule(group["r"])
        first = Recursive(number("lr", group.get("lr", schedule.first)), schedule.rate).first
        group.update(lr=first, step=0, proved=theorem.holds and first == schedule.first)
        group["expected"] = first

    def _schedule(self, group: Group) -> Schedule:
        return _theorem(group).schedule(group["r"])

    def _move_on(self, group: Group) -> None:
        group["proved"] = _is_proved(group)
        super()._move_on(group)
        group["expected"] = group["lr"]

    def error_bound(self) -> float:
        """The theorem's bound on E‖x − x*‖² after the steps taken so far."""
        first = self.param_groups[0]
        if not all(_is_proved(g) and g["step"] == first["step"] for g in self.param_groups):
            raise ValueError(
                f"the error bound needs nu ≥ diameter·lipschitz/√2 = "
                f"{_theorem(first).least_nu:g}, and all players on the theorem's stepsizes "
                "from the first step, with no scheduler or other change to lr"
            )
        return _theorem(first).error_bound(float(first["lr"]) / first["r"])


class ASA(DASA):
    """Adaptive stepsizes common to all players (Proposition 1): DASA with c = η/2 and r = 1.

        γ_0 = η D² / (2ν²),   γ_k = γ_{k−1} (1 − η γ_{k−1}/2).

    >>> ASA([torch.zeros(1)], eta=2, lipschitz=2, nu=2, diameter=1).param_groups[0]["lr"]
    0.25
    """

    def __init__(
        self,
        params: Any,
        *,
        eta: float,
        lipschitz: float,
        nu: float,
        diameter: float,
        relaxed: bool = False,
        projection: Domain = None,
        maximize: bool = False,
    ) -> None:
        super().__init__(
            params,
            eta=eta,
            lipschitz=lipschitz,
            nu=nu,
            diameter=diameter,
            c=number("eta", eta) / 2,
            relaxed=relaxed,
            projection=projection,
            maximize=maximize,
        )


def _is_proved(group: Group) -> bool:
    """A scheduler, or anything else that changes `lr`, leaves the theorem's stepsizes."""
    if "expected" not in group:  # a stored state may lack it
        schedule = _theorem(group).schedule(group["r"])
        group["expected"] = reduce(schedule.following, range(group["step"]), schedule.first)
    return group["proved"] and float(group["lr"]) == group["expected"]


def _theorem(group: Group) -> Theorem:
    return Theorem(*(group[name] for name in _CONSTANTS))
