"""Risk measures as unknowns and rows: a player's by its weights, a constraint's by variables."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._model.players import Participant, Player
from .._model.risk import CVaR, Mean, Risk, Worst, by_scenario
from .._model.variables import Variable
from .._sets import Box
from .kinks import Lifted, Treatment, Unknown, present_catcher, uncaught
from .rules import Point, Rule

# It holds the level and the excesses of each constraint on CVaR, and pays nothing.
HELPER = "(risk limits)"
# Where a measure gives a scenario no weight, it still has this share of its probability. Then a
# node of such scenarios has an optimum, and their constraints can bind the first stage.
_LEAST_TILT = 1e-11


class Cut(NamedTuple):
    """The site of a measure, with its shares θ and its level if it is lifted."""

    site: Treatment
    shares: Tensor
    level: Tensor


class Measure(NamedTuple):
    player: str
    risk: Risk
    chances: Tensor
    members: tuple[int, ...]

    def cut(self, like: Tensor) -> Cut | None:
        catcher, risk = present_catcher(), self.risk
        site = catcher.site(f"{risk} of player {self.player!r}") if catcher else None
        if catcher is None or site is None:
            return None
        shares, level = (
            like.new_empty(len(self.chances), *self.members),
            like.new_empty(self.members),
        )
        if isinstance(site, Lifted):
            shares, level = site.take(shares), site.take(level)
            with uncaught():
                floor = _LEAST_TILT * (risk.weight == 1)
                catcher.tilts[self.player] = risk._tilt(shares, self.chances) + floor
        return Cut(site, shares, level)

    def of(self, costs: Tensor, cut: Cut | None) -> Tensor:
        """If it is lifted, the mean: the costs' gradients have been tilted already."""
        costs, risk, chances = costs.reshape(-1, *self.members), self.risk, self.chances
        if cut is None:
            return risk._of(costs, chances)
        (site, shares, level), caps = cut, by_scenario(risk._caps(chances), costs)
        if isinstance(site, Lifted):
            site.rows += [caps * (level - costs), 1 - (caps * shares).sum(0)]
            return Mean()._of(costs, chances)
        shares, level = risk._tail(costs, chances)
        even = torch.ones_like(shares) / caps.sum()
        site.gaps, site.certain, site.by_scenario = [costs - level], True, [True, False]
        site.unknowns = [
            Unknown(shares, even, 0.0, risk._most, True),
            Unknown(level, level, -math.inf, math.inf, False),
        ]
        return risk._of(costs, chances)


def without_measure(rule: Rule, sources: dict[str, Participant], *, staged: bool) -> list[Rule]:
    """With no measure but the mean. CVaR is the least t + E max(g − t, 0)/(1 − level).

    The variables that this takes are added to the helper among `sources`.
    """
    risk = rule.risk
    if risk is None or not (staged and rule.moves) or isinstance(risk, Worst):
        return [replace(rule, risk=None)]
    if not isinstance(risk, CVaR) or not risk.weight:
        return [rule]
    level, excess = f"{rule.name}/level", f"{rule.name}/excess"
    known = sources[HELPER].domain if HELPER in sources else {}
    new = {
        level: Variable(shape=rule.shape),
        excess: Variable(Box(0), shape=rule.shape, observes="all"),
    }
    sources[HELPER] = Player(lambda x, xi: 0 * x[HELPER][level].sum(), known | new)

    def limit(value: Tensor, helper: Point) -> Tensor:
        tail = helper[level] + helper[excess] / (1 - risk.level)
        return (1 - risk.weight) * value + risk.weight * tail

    def beyond(value: Tensor, helper: Point) -> Tensor:
        return value - helper[level] - helper[excess]

    hidden = replace(rule, risk=None, on_recourse=False, around=beyond, is_hidden=True)
    return [replace(rule, risk=Mean(), around=limit), hidden]
