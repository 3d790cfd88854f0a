"""Runs the methods on one game, and keeps each run's squared error along the way."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import optim
from .._api.solving import solve
from .._evidence.judge import Judge
from .._methods import choose
from .._methods.base import Budget, Method, samples_used
from .._methods.repeater import Mode, Repeater
from .._methods.settings import Settings
from .._methods.stochastic.scheduled import Scheduled
from .._methods.stochastic.theorem import NotStronglyMonotone, find_constants
from .._model.game import Game
from .._noise.nested import leaves
from .._noise.smoothing import Smoothing
from .._sampled.forms import Request, formulate
from .._sampled.problem import Problem
from .._sets import Polyhedron
from .._solve import loop
from .._solve.callback import Reading
from .._solve.history import RUNS, History
from ..optim._schedules import Harmonic, Schedule, Theorem
from . import entrants

THETAS = (0.1, 1.0, 10.0)
_READINGS = 100
_TRACKED = 16
# Multiples of the steps. An averaged game has less noise to begin with.
_REFERENCE_SAMPLES = 100
_AVERAGED_SAMPLES = 25


@dataclass
class Case:
    """`averaged` has the same solution as `game` and less noise."""

    setting: int
    game: Game
    smoothing: Smoothing | None
    constants: Settings
    averaged: Game | None = None
    reference: Mapping[str, Any] | None = None


@dataclass(frozen=True)
class Plan:
    runs: int
    steps: int
    seed: int
    like: Tensor
    compile: Mode
    methods: Mapping[str, Any] | None = None  # in place of the paper's


@dataclass
class Curve:
    steps: np.ndarray
    errors: np.ndarray  # (readings, runs)
    path: np.ndarray  # (readings, coordinates), of the first run


@dataclass
class Comparison:
    setting: int
    reference: np.ndarray
    curves: dict[str, Curve] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


class _Tracker(loop.Observer):
    def __init__(self, reference: Tensor, runs: int, tick: Callable[[float], None]) -> None:
        self._reference = reference
        self._runs = runs
        self._tick = tick
        self._seen: dict[int, tuple[Tensor, Tensor]] = {}

    def read(self, method: Method, reading: dict[str, float]) -> None:
        x = method.x[:, : len(self._reference)]
        errors = (x - self._reference).square().sum(1).masked_fill(method.failed[:, 0], torch.inf)
        # One step of the paper's methods is one sample, so `auto` is placed by its samples.
        by_samples = method.problem.noisy and not method.divisible
        position = samples_used(method) if by_samples else method.steps
        self._seen[position] = errors.view(-1, self._runs), x[:: self._runs, :_TRACKED]
        if method.divisible:
            self._tick(method.steps / (method.planned_steps() or 1))

    def curves(self, method: Method, every: int | None) -> list[Curve]:
        loop.run(method, History(every, None), [self])
        self.read(method, {})
        errors, paths = (
            torch.stack(part, 1).cpu().double() for part in zip(*self._seen.values(), strict=True)
        )
        steps = np.array(list(self._seen))
        return [Curve(steps, e.numpy(), p.numpy()) for e, p in zip(errors, paths, strict=True)]


def compare(case: Case, plan: Plan, tick: Callable[[float], None]) -> Comparison:
    if plan.methods is None and case.game._is_plain and not case.game.batched:
        return _in_one_batch(case, plan, tick)
    return _one_by_one(case, plan, tick)


def _one_by_one(case: Case, plan: Plan, tick: Callable[[float], None]) -> Comparison:
    """Each method is a call of `solve`, with the same seed."""
    harmonic = {f"hsa-{theta:g}": partial(optim.HSA, theta=theta) for theta in THETAS}
    methods = plan.methods or {"dasa": "dasa", **harmonic, "auto": "auto"}
    notes = list[str]()
    given = case.reference or _reference(case, plan, notes)
    request = Request(smoothing=case.smoothing, start=given, may_sum=False)
    with torch.no_grad():
        problem = formulate(request, case.game, plan.like)
    tracked = problem.start[0, : min(_TRACKED, problem.layout.decisions)]
    comparison = Comparison(case.setting, tracked.cpu().numpy(), notes=notes)
    takes_batches = case.game.batched or problem.sampler.loader
    batch = (problem.batch if takes_batches else 1) if problem.noisy else 0
    for index, (name, method) in enumerate(methods.items()):
        try:
            comparison.curves[name] = _solved(case, plan, method, given, batch)
        except NotStronglyMonotone as error:
            if len(methods) == 1:
                raise
            notes.append(f"{name if plan.methods else 'DASA'} is left out: {error}")
        except Exception as error:
            error.add_note(f"This was raised in the study of the method {name!r}.")
            raise
        tick((index + 1) / len(methods))
    if not comparison.curves:
        raise ValueError(f"no method is left to study. {' '.join(notes)}")
    return comparison


def _solved(case: Case, plan: Plan, method: Any, reference: Any, batch: int) -> Curve:
    """`batch` is the samples of one step of the paper's methods, or 0 without noise."""
    path = []

    def track(reading: Reading) -> None:
        first_run = [leaf[0].flatten()[:_TRACKED] for leaf in leaves(reading.x)]
        path.append(torch.cat(first_run)[:_TRACKED].cpu().numpy())

    # Their steps take any number of samples, so they are limited and placed by those.
    by_samples = batch > 0 and entrants.name_of(method) in ("auto", "extragradient")
    every = None if by_samples else max(1, plan.steps // _READINGS)
    result = solve(
        case.game,
        method,
        steps=None if by_samples else plan.steps,
        samples=plan.steps * batch if by_samples else None,
        runs=plan.runs,
        seed=hash((plan.seed, case.setting)) % 2**32,
        smoothing=case.smoothing,
        device=plan.like.device,
        dtype=plan.like.dtype,
        compile=plan.compile if entrants.name_of(method) in ("dasa", "asa", "hsa") else False,
        reference=reference,
        log_every=every,
        callback=track,
        **entrants.constants_for(method, case.constants),
    )
    history = result.history
    positions = np.array(history["samples"]) // batch if by_samples else np.array(history["step"])
    errors = np.square(history[RUNS + "distance"])
    errors[-1, np.array(result.run_status) == "diverged"] = np.inf
    is_last = np.append(positions[1:] > positions[:-1], True)
    return Curve(positions[is_last], errors[is_last], np.array(path)[is_last])


@torch.no_grad()
def _in_one_batch(case: Case, plan: Plan, tick: Callable[[float], None]) -> Comparison:
    """The paper's methods differ only in their stepsizes, so all their runs step together."""

    def problem(runs: int, stream: int) -> Problem:
        seed = hash((plan.seed, case.setting, stream))
        return Problem(case.game, plan.like, runs=runs, seed=seed, smoothing=case.smoothing)

    single = problem(1, 0)
    notes = list[str]()
    reference = single.flatten(case.reference or _reference(case, plan, notes), "reference")[0]
    schedules: dict[str, Schedule] = {f"hsa-{theta:g}": Harmonic(theta) for theta in THETAS}
    theorem = None
    try:
        theorem = find_constants(single, Budget(), case.constants, "dasa")[0]
        schedules = {"dasa": theorem.schedule(), **schedules}
    except NotStronglyMonotone as error:
        notes.append(f"DASA is left out: {error}")
    stacked = problem(plan.runs * len(schedules), 1)
    ratios = None if theorem is None else _ratios(stacked, theorem, plan.runs)
    budget = Budget(plan.steps)
    repeater = Repeater(stacked, plan.compile)
    judge = Judge(stacked, budget)
    paper = Scheduled(
        stacked, budget, judge, repeater, [*schedules.values()], ratios, guarded=False
    )
    curves = _Tracker(reference, plan.runs, tick).curves(paper, max(1, plan.steps // _READINGS))
    own = problem(plan.runs, 2)
    budget = Budget(samples=plan.steps) if own.noisy else Budget(plan.steps)
    judge = Judge(own, budget)
    auto = choose.build("auto", Settings(), own, budget, judge, Repeater(own, False))
    curves += _Tracker(reference, plan.runs, tick).curves(auto, None)
    named = dict(zip([*schedules, "auto"], curves, strict=True))
    return Comparison(case.setting, reference[:_TRACKED].cpu().numpy(), named, notes)


def _reference(case: Case, plan: Plan, notes: list[str]) -> Mapping[str, Tensor]:
    found = solve(
        case.averaged or case.game,
        samples=(_AVERAGED_SAMPLES if case.averaged else _REFERENCE_SAMPLES)
        * max(plan.steps, 1000),
        seed=plan.seed + 1,
        smoothing=case.smoothing,
        device=plan.like.device,
        dtype=plan.like.dtype,
    )
    if found.status == "diverged" or not found.error < 0.1:
        raise ValueError(f"no reference solution was found; pass reference=. {found.message}")
    if case.averaged is None and found.samples:
        error = sum(float(stderr.square().sum()) for stderr in leaves(found.stderr))
        notes.append(f"The reference's own mean squared error is about {error:.1e}.")
    return found.x


def _ratios(problem: Problem, theorem: Theorem, runs: int) -> Tensor | None:
    """As in the paper, each player of each DASA run draws its r uniformly from [1, 1 + β]."""
    space = problem.space
    if not isinstance(space.joint, Polyhedron | None):
        return None
    uniform = (problem.sampler.uniform((problem.runs, space.members.count), "r") + 1) / 2
    uniform[runs:] = 0
    return 1 + theorem.beta * uniform[:, space.members.labels]
