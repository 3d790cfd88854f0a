"""Finds out whether shared constraints can be met at all."""

import torch
from torch import Tensor

from .._methods.base import Budget
from .._methods.exact import Exact
from .._methods.repeater import Repeater
from .._model.game import Game
from .._model.players import Player
from .._problem.layout import Layout
from .._problem.problem import Problem
from .._problem.space import own_domains
from .._solve.history import History
from .._solve.loop import run


def contradiction(problem: Problem) -> str:
    """Minimise the violation over the domains. If some remains, say of which constraints."""
    if not problem.layout.prices:
        return ""
    game, layout = problem.game, Layout(problem.game)

    def violations(flat: Tensor) -> Tensor:
        inequalities, equalities = game._constraints(layout.split(flat))
        return torch.cat([inequalities.clamp(min=0), equalities])

    start = torch.cat([part.flatten() for part in problem.trial.values()])
    domain = problem.space.joint or own_domains(layout)
    seeker = Player(lambda x, xi: violations(x["x"]).square().sum(), domain._project, start=start)
    search = Problem(Game({"x": seeker}), problem.like)
    method = Exact(search, Budget(steps=640), Repeater(search, False), accelerated=True)
    run(method, History(None, None))
    left = violations(method.x[0]).abs()
    scale = torch.cat(game._constraints(layout.split(start))).abs().max()
    if not method.descent.settled.all() or not left.max() > problem.eps**0.35 * scale:
        return ""
    which = (left > 1e-3 * left.max()).nonzero()[:8, 0].tolist()
    return (
        f"The shared constraints are contradictory: no point of the players' domains meets them. "
        f"At best, constraint(s) {which} are violated by {float(left.max()):.3g}. Loosen them."
    )
