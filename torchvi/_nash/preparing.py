"""From a game to its problem and its judge, whatever torch modes the caller is in."""

import threading
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from .._evidence.judge import Judge
from .._methods.base import Budget
from .._model.batching import by_sample
from .._model.game import Game
from .._model.modules import knowing
from .._noise.aligning import aligned_columns
from .._noise.nested import leaves, mapped, rebuild
from .._runtime import modes
from .._runtime.checks import unknown
from .._runtime.precision import full_precision
from .._sampled import fitting
from .._sampled.problem import Problem
from .._sampled.traits import agree, trial_runs

_GRADIENTS = ("autograd", "values")
_trying = threading.Lock()


def is_by_values(game: Game, gradient: Any) -> bool:
    if not isinstance(gradient, str) or gradient not in _GRADIENTS:
        raise ValueError(unknown("gradient", gradient, _GRADIENTS))
    if gradient == "values" and not game._has_costs:
        raise ValueError('gradient="values" needs costs, and this game is made from a map')
    return gradient == "values"


def _refuse_forward_mode() -> None:
    """The steps would carry the caller's tangents, which are not those of the solution."""
    try:
        torch.ones((), device="cpu").requires_grad_()
        # Levels belong to the process, so two threads must not try at once.
        with _trying, forward_ad.dual_level():
            pass
    except RuntimeError:
        raise RuntimeError(
            "solve cannot run inside forward-mode autograd or a torch.func transform; pass "
            "differentiable=True, and use backward() or torch.autograd.functional.jvp"
        ) from None


class Prepared(NamedTuple):
    problem: Problem
    judge: Judge
    thaws: bool  # whether tensors from inference mode are copied


def enter_modes(game: Game, like: Tensor, cleanup: ExitStack, *, thaws: bool = False) -> bool:
    """Until `cleanup` ends. Gives whether tensors from inference mode are copied."""
    _refuse_forward_mode()
    thaws = thaws or torch.is_inference_mode_enabled()
    cleanup.enter_context(modes.ordinary(like.device))
    cleanup.enter_context(knowing(player._module for player in game.players.values()))
    if thaws:
        cleanup.enter_context(modes.Thawing())
    return thaws


def prepare(
    game: Game,
    like: Tensor,
    make: Callable[[Game, Tensor], Problem],
    budget: Budget,
    for_auto: bool,
    cleanup: ExitStack,
) -> Prepared:
    """The modes that the solve needs last until `cleanup` ends."""
    thaws = enter_modes(game, like, cleanup)
    like = like.clone()
    try:
        problem = make(game, like)
    except Exception as error:
        if thaws or not modes.is_about_inference(error):
            raise
        thaws = True
        cleanup.enter_context(modes.Thawing())
        problem = make(game, like)
    if problem.tree and problem.tree.is_drawn:
        # Both are for the draws, and the game on those is solved exactly.
        budget = replace(budget, tol=None, samples=None)
    judge = Judge(problem, budget)
    if for_auto and judge.traits.kinks_in_batches and problem.team.size == 1:
        # Costs that also take a batch of one under vmap have their kinks met exactly.
        with suppress(Exception), problem.work.uncounted():
            single = make(by_sample(game), like)
            x = trial_runs(problem)
            draws = problem.example_draws()
            with single.work.uncounted():
                if agree(problem, problem.oracle(x, draws), single.oracle(x, draws)):
                    problem = single
                    judge = Judge(single, budget)
    if for_auto and not judge.traits.trained and not problem.tree:
        remedy = 'Use method="extragradient", whose steps need a tenth of that, or fewer members'
        fitting.check(problem.layout.size, problem.runs, fitting.INTERIOR, like, remedy)
    if not judge.traits.unjudged:
        cleanup.enter_context(full_precision)
    return Prepared(problem, judge, thaws)


def checked_cases(cases: Any) -> Any:
    if cases is None:
        return None
    named = isinstance(cases, Mapping) or hasattr(cases, "columns")
    columns = {name: cases[name] for name in cases} if named else {"cases": cases}
    columns, _ = aligned_columns(columns)
    for name, values in columns.items():
        columns[name] = values if isinstance(values, Tensor) else torch.tensor(np.array(values))
    lengths = {name: tuple(values.shape[:1]) for name, values in columns.items()}
    if len(set(lengths.values())) != 1 or {(), (0,)} & set(lengths.values()):
        raise ValueError(f"cases needs tensors with one first axis, not empty; got {lengths}")
    return columns if named else columns["cases"]


def with_data(cases: Any, data: Any) -> Any:
    """Checked `cases`, each with the `data` too. Without cases, the data are the only one."""
    if data is None:
        return cases
    count = 1 if cases is None else len(leaves(cases)[0])
    rows = mapped(lambda leaf: leaf.expand(count, *leaf.shape), _tensors(data, "data"))
    if cases is None:
        return rows
    if not (isinstance(cases, Mapping) and isinstance(rows, Mapping)):
        raise TypeError("with both cases and data, each must be a dict, so that xi has both")
    for name in cases.keys() & rows.keys():
        raise ValueError(f"the cases and the data both have {name!r}; rename one")
    return {**cases, **rows}


def _tensors(data: Any, label: str) -> Any:
    """Dicts and tuples stay. Numbers, lists of them and arrays become tensors."""
    if isinstance(data, Tensor):
        return data
    if isinstance(data, Mapping) and data:
        return {name: _tensors(part, f"{label}[{name!r}]") for name, part in data.items()}
    if isinstance(data, tuple | list) and any(isinstance(part, Tensor) for part in data):
        return rebuild(data, (_tensors(part, label) for part in leaves(data)))
    try:
        return torch.tensor(np.array(data))
    except (TypeError, ValueError):
        raise TypeError(
            f"{label} must be a tensor, an array, a number or a dict of them, got {data!r}"
        ) from None
