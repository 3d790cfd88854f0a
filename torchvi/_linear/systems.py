"""A problem's KKT systems, each made when first needed. The game is traced once for all."""

from dataclasses import replace
from functools import cached_property

from torch import Tensor

from .._graph.structure import Treatment
from .._mcp.domains import Domains
from .._mcp.mcp import MCP
from .._mcp.placement import Placement
from .._mcp.scenario import Scenario
from .._mcp.traced import TracedGame
from .._noise.draws import Draws
from .._runtime import memory
from .._sampled.problem import Problem
from .system import KKTSystem

_AT_FIRST = {Treatment.PIECE, Treatment.WEIGHTS, Treatment.EPIGRAPH, Treatment.ROUNDED}


class Systems:
    """The *spare* system serves where the first has failed. It lifts every kink, and factors."""

    def __init__(self, problem: Problem, *, costless: bool = False) -> None:
        self.problem = problem.alone
        self._costless = costless
        self._made: dict[bool, KKTSystem] = {}
        self._may_trace = True

    def again(self, problem: Problem) -> "Systems | None":
        """With what has been traced and analysed, for `problem.again`. None if that is untrue."""
        other = Systems(problem)
        other._may_trace = self._may_trace
        if "traced" not in vars(self):
            return other
        placement, scenario, domains = self._parts
        placement = replace(placement, caller=problem.oracle.caller)
        scenario = scenario.placed(placement)
        other._parts = placement, scenario, domains
        other.traced = traced = self.traced.placed(placement, scenario)
        for spare, system in self._made.items():
            other._made[spare] = system.placed(
                problem, system.mcp.placed(placement, scenario, traced)
            )
        return other if traced.structure_holds() else None

    def widen(self) -> None:
        """Learn now for which other data the structure holds, to spare the next call that."""
        if "traced" in vars(self):
            self.traced.structure_holds()

    @cached_property
    def _parts(self) -> tuple[Placement, Scenario, Domains]:
        placement = self.problem.placement(costless=self._costless)
        return placement, Scenario(placement), Domains(placement)

    @cached_property
    def traced(self) -> TracedGame:
        memory.prepare(self.problem.start.numel())
        traced = TracedGame(*self._parts)
        if self._may_trace and self._parts[0].is_traceable:
            traced.read()
            memory.release(self.problem.layout.size)
        return traced

    @property
    def convex_players(self) -> set[str]:
        """Those that are proved so by now. It does not have the game traced for that."""
        return self.traced.convex_players if "traced" in vars(self) else set()

    @property
    def has_spare_kinks(self) -> bool:
        return any(kink.treatment is Treatment.SPARE for kink in self.traced.structure.kinks)

    @property
    def has_spare(self) -> bool:
        """Whether the spare system differs from the first."""
        first = self.get()
        return self.has_spare_kinks or first.jacobians.could_factor or first.mcp.has_rare_scenarios

    def get(self, spare: bool = False) -> KKTSystem:
        if spare not in self._made:
            treated = set(Treatment) if spare else _AT_FIRST
            mcp = MCP(*self._parts, self.traced, treated, even=spare)
            self._made[spare] = KKTSystem(self.problem, mcp, direct=spare)
        return self._made[spare]

    @cached_property
    def untraced(self) -> KKTSystem:
        """With the kinks as they are, and nothing known of the game."""
        return KKTSystem(self.problem, MCP(*self._parts, TracedGame(*self._parts), set()))

    def renew_if_stale(self, x: Tensor, draws: Draws) -> bool:
        """Trace the game again if its graph no longer gives its values at `x`, and say if it did.

        If the new graph does not give them either, the game keeps the plain path.
        """
        if "traced" not in vars(self) or self.traced.still_holds(x, draws):
            return False
        self.release()
        if not self.traced.still_holds(x, draws):
            self.release()
            self._may_trace = False
        return True

    def is_spare(self, system: KKTSystem) -> bool:
        return True in self._made and system.unknowns is self._made[True].unknowns

    def forget(self) -> None:
        """Free what was kept of the last points."""
        for system in self._made.values():
            system.forget()

    def release(self) -> None:
        self.forget()
        self._made.clear()
        vars(self).pop("traced", None)
