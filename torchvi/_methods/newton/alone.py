"""Best responses in a game without noise, where Newton's method can finish a descent.

One member's problem is the game's own MCP, with all the other decisions fixed by their bounds.
"""

from functools import partial

import torch
from torch import Tensor

from ..._linear.system import KKTSystem
from ..._responses.exploring import Stationary
from ..._responses.search import Responses, best_responses
from ..._responses.walls import walls_near, within
from ..._runtime.vectors import inf_norm
from .active_set import polish
from .phases import solve_aside
from .play import Play, has_bent_constraints
from .settings import PLAY


def exact_responses(
    system: KKTSystem, names: list[str], x: Tensor, stationary: Stationary | None = None
) -> Responses:
    # The system may have the walls of x for bounds, which a response is free to cross.
    system = system.with_bounds(system.mcp.lower, system.mcp.upper)
    is_too_dear = has_bent_constraints(system) and not _can_afford_play(system)
    can_solve = not (system.mcp.domains.opaque or is_too_dear)
    solve_alone = partial(_solve_alone, system) if can_solve else None
    return best_responses(system.problem, system.mcp.traced, names, x, (), stationary, solve_alone)


def _solve_alone(system: KKTSystem, start: Tensor, member: Tensor) -> Tensor:
    """Within the walls that are beside `start`. Where that fails, the point is `start`."""
    layout = system.problem.layout
    point = layout.padded(start)
    z = system.mcp.embed(point)
    is_fixed = torch.zeros_like(z, dtype=torch.bool)
    labels = layout.member_labels().to(member.device)
    is_fixed[:, : layout.decisions] = labels != member
    # A rival's constraint does not bind this member, even if it reads its decision.
    is_moving = {block.name: (labels[block.span] == member).any(1) for block in layout.players}
    prices = is_fixed[:, layout.decisions : layout.size]
    for rows in system.problem.formulation.rows:
        is_bound = [moves for name, moves in is_moving.items() if rows.constraint.binds(name)]
        prices[:, rows.span] = ~torch.stack(is_bound).any(0)[:, None]

    system = within(system, walls_near(system, point))
    alone = system.with_bounds(z.where(is_fixed, system.lower), z.where(is_fixed, system.upper))
    everyone = torch.ones_like(member, dtype=torch.bool)
    solve = _played if has_bent_constraints(system) else _polished
    with torch.enable_grad():
        z = solve(alone, z, everyone)
    solved = system.mcp.point(z)[:, : layout.decisions]
    return torch.where(inf_norm(solved).isfinite(), solved, start)


def _polished(system: KKTSystem, z: Tensor, working: Tensor) -> Tensor:
    found = polish(system, z, working)
    lacking = ~found.is_close(system)
    # A polish may miss the active set if there are multipliers, which begin at zero here.
    has_multipliers = system.mcp.size > system.unknowns.decisions
    if lacking.any() and has_multipliers and not system.is_iterative:
        found = found.or_better(solve_aside(system, z, lacking))
    return found.z


def _played(system: KKTSystem, z: Tensor, working: Tensor) -> Tensor:
    phase = Play(system)
    phase.begin(z)
    for _ in range(PLAY.steps_alone):
        trial = phase.step(working, 1)
        z = torch.where(working, trial.z, z)
        working = working & ~trial.is_ripe
        if not working.any():
            break
    return z


def _can_afford_play(system: KKTSystem) -> bool:
    """Each of its steps takes a Jacobian of the whole game, and each player has its own turn."""
    problem = system.problem
    each = problem.runs * system.mcp.size * problem.elements
    return each * len(problem.game.players) <= PLAY.numbers_alone
