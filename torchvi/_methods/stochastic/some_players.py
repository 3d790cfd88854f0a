"""DASA or ASA for some of the players, with constants measured while the others stand still."""

from functools import partial

import torch

from ... import optim
from ..._noise.draws import length, take
from ..._sampled.problem import Problem
from ...optim._constants import NAMES
from .constants import pool_size
from .optimizers import onto_domain
from .stepper import Factory

KINDS = ("dasa", "asa")


def calibrated(method: str, problem: Problem, names: list[str]) -> tuple[Factory, int]:
    """A factory with the first run's constants, and the draws that measuring them took."""
    kind = optim.DASA if method == "dasa" else optim.ASA
    single = problem.alone.first_run()
    batch = single.oracle.caller.batch or 1
    count = pool_size(batch)
    pool = tuple(leaf[:, :1] for leaf in problem.draw(count * batch, "pilot"))
    x = single.start.clone()
    blocks = [block for block in problem.layout.players if block.name in names]
    views = [x[:, block.span] for block in blocks]

    def closure() -> None:
        first = batch * int(torch.randint(count, (), device="cpu"))
        value = single.oracle(x, take(pool, first, first + batch))
        for view, block in zip(views, blocks, strict=True):
            view.grad = value[:, block.span]

    groups = [
        {"params": [view], "name": block.name, "projection": partial(onto_domain, block)}
        for view, block in zip(views, blocks, strict=True)
    ]
    try:
        with problem.sampler.seeded("calibration"), problem.work.uncounted():
            found = kind.calibrated(groups, closure).param_groups[0]
    except ValueError as error:
        raise ValueError(f"{method} has no constants for the players {names}: {error}") from None
    constants = {name: found[name] for name in (*NAMES, *["c"] * (method == "dasa"))}
    return partial(kind, **constants, relaxed=True), length(pool)
