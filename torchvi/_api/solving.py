"""`solve`: one call of a `Solver`."""

from collections.abc import Callable, Mapping
from os import PathLike
from typing import Any, Literal

import torch

from .._methods import choose
from .._model.game import Game
from .._nash.options import Point
from .._noise.smoothing import Smoothing
from .._solve.callback import Reading
from .._solve.metrics import Metric
from .._solve.result import Result
from .solver import OneCall


def solve(
    game: Game,
    method: choose.Choice = "auto",
    *,
    steps: int | None = None,
    samples: int | None = None,
    batch: int | None = None,
    lr: float | Mapping[str, float] | None = None,
    tol: float | None = None,
    seconds: float | None = None,
    runs: int | None = None,
    cases: Any = None,
    data: Any = None,
    seed: int = 0,
    smoothing: Smoothing | None = None,
    gradient: Literal["autograd", "values"] = "autograd",
    device: torch.device | str | None = None,
    dtype: torch.dtype | None = None,
    compile: bool | Literal["auto"] = "auto",
    start: Point | None = None,
    differentiable: bool = False,
    logdir: str | PathLike[str] | None = None,
    resume: bool = False,
    checkpoint_every: float = 10.0,
    log_every: int | None = None,
    log_by: Literal["steps", "samples"] = "steps",
    hparams: Mapping[str, Any] | None = None,
    reference: Point | None = None,
    metrics: Mapping[str, Metric] | None = None,
    callback: Callable[[Reading], Any] | None = None,
    progress: bool = False,
    split: str | None = None,
    theta: float | None = None,
    eta: float | None = None,
    lipschitz: float | None = None,
    nu: float | None = None,
    diameter: float | None = None,
    c: float | None = None,
    r: float | Mapping[str, Any] | None = None,
    bounds: Any = None,
    relaxed: bool | None = None,
) -> Result:
    """Find an equilibrium of `game`. Only the game is needed.

    method: "auto", "extragradient", "dasa", "asa", "hsa", or a function from parameter groups to
        a torch optimizer, such as `partial(torch.optim.Adam, lr=0.01)`, or to an optimizer and
        its scheduler. A dict gives each player its own.
    lr: the learning rate of trained players: a number, or a dict by player.
    steps, samples: limits on the steps, and on the draws of the noise, for each run. With
        recourse or risk, `samples` is the number of scenarios to draw, and 1,000 by default.
    batch: the samples for each step; for "auto", the number to begin with.
    tol: the relative error to stop at.
    seconds: a limit on the time of the whole call.
    gradient: "values" estimates the gradients of the smoothed costs from their values, and so sees
        jumps. Without `smoothing`, it picks a radius that shrinks.
    metrics: functions of `x` by name, whose values are kept in the history and logged. Each
        gives a number or a dict of them, and sees the players' modules in evaluation mode.
    callback: called at each reading with an object that has `step`, `samples`, `residual`, `x`,
        `modules` and `metrics`. A true answer ends the run, with a result.
    runs: the number of independent runs, solved as one batch.
    cases: a tensor or a dict of them. Each row is the `xi` of a game of its own, in one batch.
    data: tensors that the costs get as `xi`. To solve for many in turn, use a `Solver`.
    start, reference: decisions by name, a `Result` or a saved one. The distance to `reference`
        is logged.
    differentiable: let `x` and `prices` carry gradients to the tensors that the game uses.
    logdir: a folder for TensorBoard events, checkpoints and result.json. `resume` goes on from
        its checkpoint; `checkpoint_every` is in seconds and `log_every` in steps.
    log_by, hparams: TensorBoard's horizontal axis, and further columns for its HParams page.
    split: "players", "samples" or "runs": what the processes of torchrun divide.
    theta: HSA's constant. eta, lipschitz, nu, diameter, c, r, bounds, relaxed: those of DASA
        and ASA, estimated when left out.

    >>> from torchvi import Game, Player
    >>> result = solve(Game({"a": Player(lambda x, xi: (x["a"] - 3) ** 2)}))
    >>> result.status, round(result.x["a"].item(), 3)
    ('converged', 3.0)
    """
    options = locals().copy()
    for name in ("game", "method", "start", "cases", "data"):
        del options[name]
    return OneCall(game, method, **options).solve(data, start=start, cases=cases)
