"""What each leader could save, if the followers replied and the other leaders stayed."""

import torch
from torch import Tensor

from .._evidence.judge import Judge
from .._methods.base import Budget
from .._nash.responses import Savings
from .._runtime.clock import Clock
from .program import Program
from .search import Search
from .ways import is_feasible


def leaders_savings(program: Program, judge: Judge, x: Tensor) -> Savings:
    """Against the whole point `x`, at which the `program` starts."""
    whole = program.whole
    paid = program.functions.upper_rows(x[0, : program.decisions]).tolist()
    amounts: dict[str, list[float]] = {name: [] for name in whole.game.leaders}
    failures = {}
    for leader in program.leaders:
        search = Search(program, Budget(), judge, Clock(), movers=[leader])
        search.run()
        saved = max(paid[leader.cost_row - program.size] - search.best.point.cost, 0.0)
        if search.has_run_away:
            failures[leader.name] = "its cost falls without bound. Narrow its domain"
        elif not is_feasible(search.way.mpec, search.best.point):
            failures[leader.name] = "no decision was found that has a reply, and that it may take"
            saved = torch.nan
        amounts[leader.name].append(saved)
    players = whole.game.players
    stacked = {n: whole.like.new_tensor(v).view(players[n]._stack) for n, v in amounts.items()}
    return Savings(stacked, failures)
