"""Risk measures as unknowns and rows of one scenario.

A player's measure is the largest Σ p_s·τ_s·cost_s over the risk weights τ_s = 1 − w + w·k_s·θ_s,
for shares θ in [0, 1] with Σ p_s·k_s·θ_s = 1. For CVaR, k = 1/(1 − level). The shares are unknowns,
each complementary to its cost's distance from a level t, so ties are met exactly.

The first stage sees the scenarios through τ, and recourse through the true probabilities. So
recourse is optimal even in a scenario to which the measure gives no weight.

A constraint on CVaR has the variables of Rockafellar and Uryasev (2000) instead:
CVaR(g) is the least t + E[e]/(1 − level), with e ≥ 0 and g − t − e ≤ 0.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._model.risk import CVaR, Risk
from .formulation import Formulation
from .scenario import Scenario


@dataclass(frozen=True)
class RiskSettings:
    # A scenario without weight keeps this much. Then a node of such scenarios has an optimum, and
    # their constraints can bind the first stage.
    least_weight: float = 1e-11


SETTINGS = RiskSettings()


class RiskTerms(NamedTuple):
    """For each member of a risk-averse player."""

    weights: Tensor  # τ
    share_rows: Tensor
    level_rows: Tensor


def weights_of(risk: Risk, shares: Tensor, steepness: Tensor) -> Tensor:
    """τ, from θ and k."""
    floor = SETTINGS.least_weight if risk.weight == 1 else 1 - risk.weight
    return floor + risk.weight * steepness * shares


def risk_terms(
    risk: Risk, costs: Tensor, shares: Tensor, level: Tensor, steepness: Tensor
) -> RiskTerms:
    weights = weights_of(risk, shares, steepness)
    return RiskTerms(weights, steepness * (level - costs), 1 - steepness * shares)


def limit_rows(risk: CVaR, value: Tensor, level: Tensor, excess: Tensor) -> tuple[Tensor, Tensor]:
    """The row whose mean is limited, and the one that holds the excess up."""
    tail = level + excess / (1 - risk.level)
    return (1 - risk.weight) * value + risk.weight * tail, value - level - excess


def averse_members(formulation: Formulation, scenario: Scenario) -> Tensor:
    """For each local decision: 1 + its member's place among the risk-averse ones, or else 0."""
    labels: dict[str, list[Tensor | int]] = {}
    first = 1
    for block in formulation.layout.players:
        label: Tensor | int = 0
        if block.name in formulation.risks:
            label = torch.arange(first, first + block.members, device="cpu")[:, None]
            first += block.members
        labels[block.name] = [label] * len(block.parts)
    return scenario.by_part(labels, torch.long)
