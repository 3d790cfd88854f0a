"""The closing work on a run: measure its point, have it judged, and look for what to warn of."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._evidence.certificate import Certificate
from .._evidence.curvature import curvature_warnings
from .._evidence.judge import Judge
from .._evidence.jumps import Jumps, jumps
from .._evidence.sections import Sections
from .._mcp.mcp import MCP
from .._methods.base import Claim, Dynamics, Flaw, Method
from .._methods.newton.alone import exact_responses
from .._noise.draws import take
from .._responses.players import responding_players, unproved_players
from .._responses.walls import on_walls
from .._runtime.clock import Clock, uninterruptible, until
from .._runtime.signals import Overdue
from .._runtime.vectors import inf_norm
from .._sampled.problem import Problem
from .._sampled.rarity import sample_warnings
from . import cautions
from .presenting import all_runs
from .rest import rest_and_map

# If the time runs out before the point is measured, so many draws do for that.
_FEW_DRAWS = 8


class Conclusion(NamedTuple):
    """All that the closing work has found. Masks are (runs, 1)."""

    claim: Claim
    certificate: Certificate | None  # if the point could be judged, and in time
    value: Tensor  # the map at the point, on the fresh samples
    costs: dict[str, Tensor]
    flaw: Tensor
    warnings: list[str]
    rest: str = ""  # how near to rest the players are, in words
    contradiction: str = ""
    complete: bool = False  # whether every check has been made
    risk_weights: Tensor | None = None  # of the risk-averse players, in all the runs
    sections: Sections | None = None  # if the scenarios were drawn
    gains: Tensor | None = None  # (runs, members), if best responses were sought


def conclude(method: Method, judge: Judge, clock: Clock, *, interrupted: bool) -> Conclusion:
    """Each stage adds to the last, and those that the time does not allow are left out."""
    problem = method.problem
    seeks_contradiction = not (interrupted or problem.has_own_rows)
    end: Conclusion | None = None
    try:
        with until(clock.for_closing()):
            if problem.team.all(method.failed):
                with uninterruptible():
                    end = _after_failure(method)
            else:
                with uninterruptible():
                    claim = replace(method.claim(), asked=~method.failed)
                end = _measured(method, claim)
                end = _judged(problem, judge, end)
                end = _inspected(method, end)
                end = _with_gains(problem, judge, end)
            is_unsolved = end.certificate is None or not end.certificate.passed.all()
            if problem.team.any(is_unsolved or end.flaw.any()) and seeks_contradiction:
                end = end._replace(contradiction=judge.contradiction())
    except Overdue:
        if end is None:
            few = take(claim.fresh, 0, problem.oracle.caller.batch or _FEW_DRAWS)
            end = _measured(method, replace(claim, fresh=few))
    return end


def _after_failure(method: Method) -> Conclusion:
    problem = method.problem
    x = method.x
    costs = problem.oracle.costs(x, problem.example_draws()) if problem.game._has_costs else {}
    costs = {name: cost * (torch.nan if problem.noisy else 1) for name, cost in costs.items()}
    no_flaw = torch.zeros_like(method.failed, dtype=torch.long)
    return Conclusion(
        Claim(x, ~method.failed), None, torch.full_like(x, torch.nan), costs, no_flaw, []
    )


def _measured(method: Method, claim: Claim) -> Conclusion:
    oracle = method.problem.oracle
    rest = ""
    if method.judge.traits.unjudged:
        rest, value = rest_and_map(method, claim)
    else:
        value = oracle(claim.x, claim.fresh)
    costs = oracle.costs(claim.x, claim.fresh) if oracle.game._has_costs else {}
    return Conclusion(
        claim, None, value, costs, torch.zeros_like(method.failed, dtype=torch.long), [], rest
    )


def _judged(problem: Problem, judge: Judge, end: Conclusion) -> Conclusion:
    if judge.traits.unjudged:
        return end
    with problem.work.uncounted():
        found = judge(end.claim, final=True)
        end = _with_prices_of_witness(problem, end._replace(certificate=found, flaw=found.flaw))
    if found.system is None:
        return end
    mcp = found.system.mcp
    if problem.is_averse:
        end = end._replace(risk_weights=all_runs(problem, mcp.risk_weights(found.z)))
    return end._replace(
        value=_within_walls(problem, found, _map_at_witness(problem, mcp, found, end))
    )


def _within_walls(problem: Problem, found: Certificate, value: Tensor) -> Tensor:
    """The map without what a jump holds, as the residual leaves out what a bound holds."""
    system = found.system
    if system is None or system.lower is system.mcp.lower:
        return value
    with problem.work.uncounted():
        pushes = system.value(found.z)
    below, above = on_walls(system, found.z)
    is_held = (below & (pushes > 0)) | (above & (pushes < 0))
    held = pushes.where(is_held, 0.0)[:, : problem.layout.size]
    return value - problem.space.local(held).to(value)


def _with_prices_of_witness(problem: Problem, end: Conclusion) -> Conclusion:
    """The error is that of the decisions, which can be right while the method's prices are not."""
    found = end.certificate
    if found is None or found.prices is None or not problem.layout.prices:
        return end
    x = problem.space.gather(end.claim.x)
    certified = torch.cat([x[:, : problem.layout.decisions], found.prices], -1)
    certified = torch.where(found.passed, certified, x)
    if torch.equal(certified, x):
        return end
    claim = replace(end.claim, x=problem.space.local(certified))
    return end._replace(claim=claim, value=problem.oracle(claim.x, ()))


def _map_at_witness(problem: Problem, mcp: MCP, found: Certificate, end: Conclusion) -> Tensor:
    """The map to report, where autograd's is not the one that counts."""
    is_steep = bool(end.value.isinf().any() and found.passed.any())
    if not problem.noisy and (mcp.is_rewritten or problem.is_averse or is_steep):
        # At a kink or a tie, the slope that counts is the one that the witness has.
        z = torch.cat([problem.space.gather(end.claim.x), found.z[:, problem.layout.size :]], -1)
        counts = found.passed | problem.is_averse | ~inf_norm(end.value).isfinite()
        return torch.where(counts, problem.space.local(mcp.game_map(z)), end.value)
    if mcp.is_rewritten and not end.value.isfinite().all() and len(found.z) == len(end.value):
        # Autograd's NaN in a branch that is not taken is no fault of the point.
        on_fresh = mcp.over(mcp.data._replace(draws=end.claim.fresh))
        return problem.space.local(on_fresh.game_map(found.z))
    return end.value


def _inspected(method: Method, end: Conclusion) -> Conclusion:
    problem = method.problem
    claim = end.claim
    found = end.certificate
    system = None if found is None else found.system
    # A convex cost has no jump in its own decision.
    is_convex = system is not None and system.mcp.traced.convex_players == set(problem.game.players)
    with problem.work.uncounted():
        abrupt = Jumps([], False)
        if problem.team.any(not is_convex):
            abrupt = jumps(
                problem.first_run(), claim.x[:1], tuple(leaf[:, :1] for leaf in claim.fresh)
            )
        warnings = []
        if found is not None and system is not None and not problem.is_averse:
            sequel = cautions.after_curvature(problem, found)
            warnings = curvature_warnings(system, found.z, unproved_players(system), sequel)
        warnings += [] if system is None else cautions.of_hollow_sets(system.problem)
        has_moving_jumps = problem.team.any(abrupt.are_moving) and found is not None
        # Noise that only moves a jump makes no difference to the map, and is not rare for that.
        if found is not None and not has_moving_jumps:
            draws = claim.solved_on.draws if claim.solved_on else claim.fresh
            pooled = len(found.z) < len(claim.x)
            mcp = None if system is None else system.mcp
            remedy = cautions.for_rare_events(method, claim)
            warnings += sample_warnings(problem, mcp, claim.x, draws, remedy, pooled=pooled)
    warnings = next(filter(None, problem.team.collect(warnings)), [])
    flaw = torch.full_like(end.flaw, Flaw.JUMP) if has_moving_jumps else end.flaw
    warnings = cautions.of_jumps(method, found, abrupt) + warnings
    return end._replace(flaw=flaw, warnings=warnings, complete=True)


def _with_gains(problem: Problem, judge: Judge, end: Conclusion) -> Conclusion:
    """Where best responses do not settle, somebody gains even if the point is not stationary."""
    found = end.certificate
    claim = end.claim
    gains = None if found is None else found.gains
    if found is None or claim.dynamics is None or problem.noisy:
        return end._replace(gains=gains)
    moves_on = (claim.dynamics == Dynamics.CYCLING) | (claim.dynamics == Dynamics.RESTLESS)
    is_unexplained = moves_on & ~found.passed & (end.flaw == 0)
    if is_unexplained.any():
        system = judge.systems.get()
        x = problem.space.gather(claim.x)
        responses = exact_responses(system, responding_players(system), x)
        gains = torch.where(is_unexplained, responses.gains, 0.0 if gains is None else gains)
    return end._replace(gains=gains)
