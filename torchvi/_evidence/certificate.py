"""The certificate of a game without noise. It sees a point and the user's functions, and no method.

It seeks a witness: a point nearby at which rounding explains all of the residual. The error is the
distance to that, plus how far rounding can have moved it. Then it asks if a player gains there.
"""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._linear.gauge import loose, peak, ratio, rounding, unbalanced
from .._linear.system import SMALL, System
from .._methods.base import Flaw
from .._methods.nearby import completed
from .._methods.polish import Polished, polish
from .._methods.rungs import climb
from .._runtime import memory
from . import arithmetic
from .arithmetic import Local
from .conditioning import doubt
from .gains import Terms, gains
from .saddles import across_concave_kinks, saddles
from .tails import faded

# A member is told from zero if it exceeds its own doubt by this factor.
_DISTINCT = 10


@dataclass
class Certificate:
    """`error`, `passed` and `flaw` are (runs, 1), and `escape` and `stderr` are points."""

    error: Tensor
    passed: Tensor
    flaw: Tensor
    escape: Tensor
    stderr: Tensor
    # Where the problem was linearized, and which of its unknowns are off their bounds there.
    system: System
    z: Tensor
    free: Tensor
    groups: int = 0  # of samples, behind `stderr`
    shares: Tensor | None = None  # each decision's relative error, of which `error` is the largest
    units: tuple[Tensor, Tensor] | None = None  # the sizes of the point, and of its rows' terms

    def worst_row(self, run: int) -> str:
        """In the user's words, the row whose residual is the largest share of its terms."""
        system, z, value, _, scale = Local.at(self.system, self.z)
        shares = ratio(unbalanced(system, z, value), scale.excuse + value.abs()).abs()
        return system.flat.unknowns.describe(int(shares[run].argmax()))

    def or_else(self, other: "Certificate") -> "Certificate":
        """Run by run, the one that shows more."""
        flawed = self.error.isinf() & (other.flaw > self.flaw)
        better = ~self.passed & (other.passed | (other.error < self.error) | flawed)
        mixed: dict[str, Any] = {
            name: torch.where(better, getattr(other, name), getattr(self, name))
            for name in ("error", "passed", "flaw", "escape")
        }
        return replace(other if better.any() else self, **mixed)


def certify(
    system: System, x: Tensor, z: Tensor, runs: Tensor, tolerance: Tensor, *, effort: int
) -> Certificate:
    """Judge `x`, beginning from the unknowns `z`. More `effort` looks farther for a witness.

    At 0 the multipliers in `z` must do, and at 1 others are sought. At 2 a witness may be anywhere,
    which bounds the error of a run that has not arrived.
    """
    costly = system.form == "products"
    found = Polished(z, torch.full_like(z[:, :1], torch.inf))
    if runs.any():
        found = polish(system, z, runs, most=4) if costly else polish(system, z, runs)

    def lacking() -> Tensor:
        return runs & ~(found.unmet <= rounding(system) ** 0.5)

    if effort > 0 and lacking().any() and (not costly or system.flat.unknowns.opaque):
        whole = completed(system, z, lacking())
        found = found if whole is z else found.or_better(polish(system, whole, lacking()))
    if effort > 1 and lacking().any() and system.flat.size <= SMALL:
        found = found.or_better(climb(system, z, lacking()))
    none = torch.zeros_like(found.unmet, dtype=torch.long)
    unknown = Certificate(
        x.new_full(none.shape, torch.inf),
        none > 0,
        none,
        x,
        torch.zeros_like(x),
        system,
        z,
        loose(system, z),
    )
    runs = runs & ~lacking()
    return (
        _examine(unknown, x, torch.where(runs, found.z, z), runs, tolerance, effort)
        if runs.any()
        else unknown
    )


def _examine(
    blank: Certificate, x: Tensor, y: Tensor, runs: Tensor, tolerance: Tensor, effort: int
) -> Certificate:
    system = blank.system
    local = Local.at(system, y)
    noise = arithmetic.noise(local)
    runs = runs & arithmetic.is_balanced(local, noise.bound)
    if not runs.any():
        return blank
    memory.release(y.numel())
    moved, idle = doubt(local, noise)
    memory.release(y.numel())
    shares = torch.where(runs, _relative(local, x, moved), torch.inf).to(x)
    error = peak(shares)
    flaw, escape = blank.flaw, x
    if (runs & ((error <= tolerance) | (effort > 1))).any():
        flaw, escape = _flaws(local, idle)
    near, sound = error <= tolerance, flaw == Flaw.NONE
    return replace(
        blank,
        error=torch.where(sound, error, torch.inf),
        passed=near & sound,
        flaw=flaw * near,
        escape=escape,
        z=y,
        shares=shares,
        units=(local.scale.sizes[:, : x.shape[-1]], local.scale.excuse[:, : x.shape[-1]]),
        free=loose(system, y),
    )


def _relative(local: Local, x: Tensor, moved: Tensor) -> Tensor:
    """Each distance over its member's size.

    A member near zero has a share of the size at which it would start to matter. If all are zero,
    that is the start's size, or 1.
    """
    system, y, scale = local.system, local.z, local.scale
    flat, members, cut = system.flat, system.flat.unknowns.members, system.flat.unknowns.decisions
    witness = flat.point(y).to(y) if flat.unknowns.opaque else y
    whole = torch.nn.functional.pad(witness[:, :cut], (0, flat.size - cut))
    own = (scale.terms / local.matrix.diagonal().abs()).nan_to_num(0.0, 0.0)
    size, natural = (members.peak(v)[:, :cut] for v in (whole, scale.natural.maximum(own)))
    overall = peak(size * (size > _DISTINCT * members.peak(moved)[:, :cut]))
    start = peak(flat.problem.start[:, :cut]).to(y)
    unit = torch.where(natural > 0, torch.minimum(natural, 10 * overall), overall)
    unit = torch.where(overall > 0, unit, torch.where(start > 0, start, 1.0))
    distance = (x[:, :cut] - witness[:, :cut]).abs() + moved[:, :cut]
    return ratio(distance, torch.maximum(size, system.eps**0.25 * unit))


def _flaws(local: Local, idle: Tensor) -> tuple[Tensor, Tensor]:
    system, y = local[:2]
    flat, problem, size = system.flat, system.flat.problem, system.flat.problem.layout.size
    tail, escape = faded(local)
    flaw = tail * Flaw.TAIL
    # After `detach`, a cost is only a means to its gradient.
    if not problem.game._has_costs or flat.by_differences:
        return flaw, escape
    x, (bent, down) = flat.point(y, off_bounds=True), saddles(local)
    ways = [
        w[:, :size]
        for w in (flat.moves(y, idle), *across_concave_kinks(local))
        if w[:, : flat.unknowns.decisions].any()
    ]
    terms = Terms(local.scale.excuse[:, :size], local.scale.sizes[:, :size])
    gain, better = gains(problem, x, terms, ways, [()])
    flaw, escape = torch.where(gain, Flaw.GAIN, flaw), torch.where(gain, better, escape)
    if bent.any():
        reach, down = problem.space.members.peak(x), down[:, :size].to(x)
        step = torch.where(reach > 0, reach, 1.0) * ratio(down, peak(down)) / 10
        escape = torch.where(bent & ~gain, problem.space.project(x + step), escape)
    return torch.where(bent, Flaw.SADDLE, flaw), escape
