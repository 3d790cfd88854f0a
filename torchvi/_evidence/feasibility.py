"""Finds out whether the constraints can be met at all.

With no costs, and each price proportional to its row's violation, the solution of the MCP is the
point of the domains with the least sum of squared violations.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._linear.system import Proximal, System
from .._linear.systems import Systems
from .._mcp.formulation import Formulation
from .._methods.newton.phases import solve_aside
from .._methods.newton.start import first_point
from .._responses.cooperation import feasible_point
from .._runtime.vectors import inf_norm, positive_or
from .._sampled.problem import Problem
from .saddles import saddles


@dataclass(frozen=True)
class FeasibilitySettings:
    # Rows that are not linear may not be convex either, so starts at these multiples of the
    # start's size must agree.
    scatter: tuple[float, ...] = (1.0, 10.0, 0.3)
    # A violation counts if it exceeds the rounding tolerance by this factor, and it is known to be
    # the least if the residual of that problem does not.
    clear: float = 100.0
    # A proof by Farkas's lemma covers the points up to this multiple of the present one's size.
    far: float = 1e7
    # A message names the rows with at least this share of the largest violation: so many of each
    # constraint, in so many scenarios.
    named_share: float = 1e-4
    named_rows: int = 8
    named_scenarios: int = 3


SETTINGS = FeasibilitySettings()

_NOT_CONVEX = (
    " They are not proved convex, so this rests on a search; if you know a point that meets them, "
    "pass it as start=."
)


def contradiction(problem: Problem) -> str:
    """What cannot be met in the problem's one run, or ""."""
    layout = problem.layout
    # What one batch rules out may still hold in the mean.
    if not (layout.prices and problem.game._names_contradictions) or problem.formulation.in_batches:
        return ""
    rows = problem.oracle.constraints(problem.start)[0]
    if (rows <= 0).all() and not rows[layout.inequalities :].any():
        return ""
    system = Systems(problem, costless=True).get()
    is_convex = system.mcp.traced.has_convex_constraints
    if not is_convex and feasible_point(problem, problem.start)[1]:
        return ""
    start = layout.padded(problem.trial_decisions[None])
    message = _from_start(system, problem.space.project(start))
    size = start.abs().max().clamp(min=1)
    for index, scatter in enumerate(() if system.is_affine else SETTINGS.scatter):
        other = problem.space.project(start + scatter * size * problem.probe(1, "seek", index)[0])
        if not message or not _from_start(system, other):
            return ""
    return message + _NOT_CONVEX * bool(message and not is_convex)


def unmet_scenarios(problem: Problem) -> list[int]:
    """Those whose constraints are still violated where the violation is least."""
    if not problem.layout.prices:
        return []
    system = Systems(problem, costless=True).get()
    start = problem.space.project(problem.layout.padded(problem.trial_decisions[None]))
    rows, _ = _least_violation(system, start, suffices=lambda z: False)
    scenarios = {problem.formulation.locate(row)[1] for row in rows}
    return sorted(each for each in scenarios if each is not None)


def _from_start(system: System, start: Tensor) -> str:
    problem = system.problem
    rows, violations = _least_violation(system, start, partial(_is_farkas_proof, system))
    if not rows:
        return ""
    words = _shared_words if problem.formulation.is_plain else _named_words
    what = words(problem.formulation, rows, violations)
    return f"{what} Loosen them{', or widen the domains' * _has_limits(problem)}."


def _least_violation(
    system: System, start: Tensor, suffices: Callable[[Tensor], bool]
) -> tuple[list[int], list[float]]:
    """The rows that are violated there, and by how much. A point that `suffices` will do too."""
    problem = system.problem
    prices = slice(problem.layout.decisions, problem.layout.size)
    z = first_point(system, system.mcp.embed(start))
    is_primal = system.unknowns.is_decision | system.unknowns.is_variable
    lengths = system.linearize(z)[1].magnitudes(is_primal.to(z)[None])[:, prices]
    softness = torch.zeros_like(z)
    softness[:, prices] = positive_or(lengths, 1.0).square()
    soft = Proximal(system, torch.zeros_like(z), softness)
    everyone = torch.ones_like(z[:, :1], dtype=torch.bool)
    found = solve_aside(soft, z, everyone, on_model=True, suffices=suffices)
    local = soft.local(found.z)
    violations = (softness * found.z).abs()
    noise = SETTINGS.clear * system.rounding
    is_clear = violations > noise * local.scaling.tolerance_scale
    distances = torch.where(is_clear, violations / softness.sqrt(), 0.0)[0, prices]
    if not distances.any() or not (found.residual <= noise or suffices(found.z)):
        return [], []
    if not system.is_affine and saddles(local, list(problem.game.players))[0]:
        return [], []
    rows = (distances > SETTINGS.named_share * distances.max()).nonzero()[:, 0]
    return rows.tolist(), violations[0, prices][rows].tolist()


def _has_limits(problem: Problem) -> bool:
    """Whether some domain is less than the whole space."""
    is_decision = ~problem.space.is_price
    far = SETTINGS.far * inf_norm(problem.start).clamp(min=1) * is_decision
    return any(not torch.equal(problem.space.project(x), x) for x in (far, -far))


def _is_farkas_proof(system: System, z: Tensor) -> bool:
    """Whether the multipliers y of `z` show that linear constraints g ≤ 0 cannot be met.

    At a feasible point y·g(x) ≤ 0. So there is none if that is positive all over the bounds.
    """
    unknowns = system.unknowns
    if not system.is_affine or unknowns.is_weight.any():
        return False
    value, matrix = system.linearize(z)
    is_primal = ~unknowns.is_multiplier
    multipliers = z * unknowns.is_multiplier
    # The multipliers' rows are −g, and the others are the slopes of y·g.
    here = -(multipliers * value).sum()
    room = torch.where(value > 0, z - system.lower, system.upper - z)
    room = room.minimum(SETTINGS.far * inf_norm(z * is_primal).clamp(min=1))
    most_fall = (value.abs() * room * is_primal).sum()
    terms = (multipliers.abs() * matrix.magnitudes(z.abs())).sum()
    return bool(here - most_fall > SETTINGS.clear * system.rounding * terms)


def _shared_words(formulation: Formulation, rows: list[int], violations: list[float]) -> str:
    split = formulation.layout.inequalities
    by_name = {
        "shared=": [row for row in rows if row < split],
        "shared_equal=": [row - split for row in rows if row >= split],
    }
    parts = [
        f"constraint(s) {some[: SETTINGS.named_rows]}{_more(some)} of {name}"
        for name, some in by_name.items()
        if some
    ]
    return (
        "The shared constraints are contradictory: no point of the players' domains meets them. "
        f"At best, {' and '.join(parts)} are violated by up to {max(violations):.3g}."
    )


def _named_words(formulation: Formulation, rows: list[int], violations: list[float]) -> str:
    by_scenario: dict[int | None, dict[str, list[Any]]] = {}
    probabilities = formulation.tree.probabilities.tolist() if formulation.tree else []
    worst = 0.0
    for row, violation in zip(rows, violations, strict=True):
        constraint, scenario, index = formulation.locate(row)
        found = by_scenario.setdefault(scenario, {}).setdefault(constraint.label, [])
        found += [index[0] if len(index) == 1 else index] * bool(index)
        worst = max(worst, violation / (1 if scenario is None else probabilities[scenario]))
    parts = [
        " and ".join(label + f" (rows {_few(at)})" * bool(at) for label, at in constraints.items())
        + formulation.in_scenario(scenario)
        for scenario, constraints in list(by_scenario.items())[: SETTINGS.named_scenarios]
    ]
    others = list(by_scenario)[SETTINGS.named_scenarios :]
    if formulation.tree:
        others = [formulation.tree.row_of(each) for each in others if each is not None]
    more = f", and others in scenarios {_few(others)}" * bool(others)
    return (
        "The constraints are contradictory: no point of the players' domains meets them. At best, "
        f"these are violated by up to {worst:.3g}: {'; '.join(parts)}{more}."
    )


def _more(values: list[Any]) -> str:
    return f" and {len(values) - SETTINGS.named_rows} more" * (len(values) > SETTINGS.named_rows)


def _few(values: list[Any]) -> str:
    return ", ".join(map(str, values[: SETTINGS.named_rows])) + _more(values)
