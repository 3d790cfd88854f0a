"""The short way of a re-solve: Newton's path from the last solution, and `regular`'s certificate.

It serves a small game that was solved before, if nothing observes the steps. It gives a result only
where that has converged; anything else is left to the whole strategy and the full certificate.
"""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from .._evidence.certificate import Certificate
from .._evidence.recall import Recalled, is_smooth
from .._evidence.regular import Regular, RegularCertificate
from .._graph.structure import Treatment
from .._linear.kernel import KernelSystem, kernel_of
from .._linear.system import KKTSystem, System
from .._methods.base import Claim, Flaw, Start, checking_draws
from .._methods.newton.following import follow, follow_data
from .._methods.newton.pivoting import Pivoting
from .._noise.draws import Draws
from .._noise.nested import mapped
from .._responses.players import unproved_players
from .._solve import presenting, wording
from .._solve.history import residual_norms
from .._solve.optimality import recalled_caveat
from .._solve.result import Result
from .._solve.verdict import Conclusion
from .running import Call, Outcome


@dataclass(frozen=True)
class QuickSettings:
    # The certificate holds the Jacobians of all the runs as dense matrices, of so many entries.
    entries: int = 2**22


SETTINGS = QuickSettings()


def suits(system: KKTSystem) -> bool:
    """Whether its solutions can be regular, and need none of the full verdict's words."""
    problem = system.problem
    mcp = system.mcp
    if problem.runs * mcp.size**2 > SETTINGS.entries or system.is_iterative:
        return False
    if mcp.domains.opaque or not is_smooth(system):
        return False
    if problem.is_averse or (problem.tree is not None and problem.tree.given is not None):
        return False
    if any(player._module is not None for player in problem.game.players.values()):
        return False
    # The conditions of second order are written for decisions and multipliers alone.
    has_kinks = any(kink.treatment is not Treatment.PIECE for kink in mcp.traced.structure.kinks)
    return not (has_kinks and unproved_players(system))


class Quick:
    """Made from a `system` that `suits`."""

    def __init__(self, system: KKTSystem) -> None:
        self._certificate = RegularCertificate(system)
        self._kernel = kernel_of(system, with_own=self._certificate.needs_own)
        # The last solution that was found here, and the linear model near it.
        self._last: tuple[Tensor, Pivoting] | None = None

    def __call__(
        self, call: Call, system: KKTSystem, start: Start, recalled: Recalled, before: Draws
    ) -> Outcome | Start:
        """Without an outcome, it gives where the whole strategy should begin.

        `before` are the data for which the start is a solution, if there are such.
        """
        assert start.z is not None
        stepped = self._stepped(system)
        model = self._last[1] if self._last is not None and self._last[0] is start.z else None
        everyone = torch.ones_like(start.z[:, :1], dtype=torch.bool)
        z, has_arrived, model = follow(stepped, start.z, everyone, model)
        if not has_arrived.all() and before and not system.is_affine:
            z, has_arrived = follow_data(partial(self._between, system, before), start.z)
            if has_arrived.all():
                z, has_arrived, model = follow(stepped, z, everyone)
        if not has_arrived.all():
            return start._replace(z=z, is_lost=not has_arrived.any())
        return self._judged(call, system, stepped, z, model, recalled) or start._replace(z=z)

    def _stepped(self, system: KKTSystem) -> System:
        """Its quickest form."""
        return system if self._kernel is None else KernelSystem(system, self._kernel)

    def _between(self, system: KKTSystem, before: Draws, share: float) -> System:
        """With data this share of the way from `before` to its own. Integers are its own."""
        pairs = zip(before, system.mcp.placement.caller.data, strict=True)
        data = tuple(
            old.lerp(new, share).where(old != new, new) if new.is_floating_point() else new
            for old, new in pairs
        )
        return self._stepped(system.placed(system.problem, system.mcp.reading(data)))

    def _judged(
        self,
        call: Call,
        system: KKTSystem,
        stepped: System,
        z: Tensor,
        model: Pivoting,
        recalled: Recalled,
    ) -> Outcome | None:
        problem = system.problem
        # It is the point in the solve's dtype that is reported, and so that is certified.
        x = system.mcp.point(z)
        z = torch.cat([x.to(z), z[:, x.shape[-1] :]], -1)
        tolerance = call.options.budget.tolerance(problem)
        found = self._certificate(system, stepped, z, model, tolerance)
        if found is None:
            return None
        costs = recalled.costs_if_best(problem, x, found.distance.to(x))
        if costs is None:
            return None
        self._last = z, model
        end = _conclusion(system, z, x, found, costs)
        return Outcome(self._reported(call, system, end, found, tolerance), end)

    def _reported(
        self, call: Call, system: KKTSystem, end: Conclusion, found: Regular, tolerance: float
    ) -> Result:
        problem = system.problem
        axes = call.axes
        x = end.claim.x
        unproved = self._certificate.unproved
        shown = presenting.point(problem, x, None, axes)
        has_violations = not problem.game._is_plain
        violations = problem.oracle.violations(x) if has_violations else {}
        assert end.certificate is not None
        value = found.value
        pushes = system.pushes(end.certificate.z, value)
        if system.mcp.size > problem.layout.size:
            value = system.mcp.game_map(end.certificate.z)
        residuals = residual_norms(problem, x, value.to(x))[:, 0].tolist()
        mean = sum(residuals) / len(residuals)
        samples = checking_draws(problem)
        is_proved = system.mcp.traced.convex_players == set(problem.game.players)
        return Result(
            **shown,
            **presenting.setting(problem, violations, axes),
            stderr=mapped(torch.zeros_like, shown["x"]),
            prices_stderr=mapped(torch.zeros_like, shown["prices"]),
            bound_duals=presenting.bound_duals(problem, pushes, axes),
            costs=presenting.costs(problem, end.costs, axes),
            residual=max(residuals),
            error=float(found.error.max()),
            message=wording.converged(tolerance) + (recalled_caveat(unproved) if unproved else ""),
            warnings=end.warnings,
            steps=1,
            evaluations=problem.work.evaluations,
            history={"step": [1], "samples": [samples], "residual": [mean]},
            run_status=["converged"] * len(x),
            status="converged",
            constants={},
            method="auto",
            samples=samples,
            runs=None,
            cases=axes.cases,
            degrees_of_freedom=0,
            compiled=False,
            optimality="global" if is_proved else "local",
        )


def _conclusion(
    system: KKTSystem,
    z: Tensor,
    x: Tensor,
    found: Regular,
    costs: dict[str, Tensor],
) -> Conclusion:
    passed = torch.ones_like(found.error, dtype=torch.bool)
    flaw = torch.full_like(passed, Flaw.NONE, dtype=torch.long)
    zeros = torch.zeros_like(x)
    certificate = Certificate(
        found.error, passed, flaw, x, zeros, system, z, system.inactive(z), is_recalled=True
    )
    return Conclusion(Claim(x, passed), certificate, found.value, costs, flaw, found.warnings)
