"""From `solve`'s `method` argument to a method."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from .. import optim
from .._runtime.checks import number, unknown
from .._sampled.problem import Problem
from .._sampled.remedies import Steering
from .._sampled.traits import Traits
from ..optim._schedules import Harmonic
from .base import Budget, Judge, Method
from .by_player import Choice, checked_methods, checked_rates, factories_of, rates_of
from .newton.auto import Auto
from .repeater import Repeater
from .settings import Settings
from .stochastic.external import External
from .stochastic.extragradient import Extragradient, SampledExtragradient
from .stochastic.sampled_auto import SampledAuto
from .stochastic.scheduled import Scheduled
from .stochastic.theorem import find_constants, ratios
from .stochastic.training import Training

_ASA = {"eta", "lipschitz", "nu", "diameter", "bounds", "relaxed"}
ACCEPTS = {
    "auto": {"lr"},
    "dasa": _ASA | {"c", "r"},
    "asa": _ASA,
    "hsa": {"theta"},
    "extragradient": {"lr"},
}


def normalize(method: Any, settings: Settings) -> tuple[Choice, Settings]:
    """Our own optimizers become names, so that they can use the compiled loop."""
    settings = replace(settings, lr=checked_rates(settings.lr))
    if isinstance(method, Mapping):
        method = checked_methods(method, ACCEPTS)
    elif callable(method):
        kind = method
        keywords = {}
        if isinstance(method, partial) and not method.args:
            kind = method.func
            keywords = method.keywords
        name = {optim.DASA: "dasa", optim.ASA: "asa", optim.HSA: "hsa"}.get(kind)
        if name is not None and keywords.keys() <= ACCEPTS[name]:
            if {"eta", "lipschitz", "nu", "diameter"} <= keywords.keys():
                keywords = {"relaxed": False, **keywords}
            method = name
            settings = replace(settings, **keywords)
    elif not isinstance(method, str) or method.lower() not in ACCEPTS:
        raise ValueError(unknown("method", method, ACCEPTS))
    else:
        method = method.lower()
    for name in settings.given().keys() - (ACCEPTS[method] if isinstance(method, str) else {"lr"}):
        users = " or ".join(repr(user) for user, accepted in ACCEPTS.items() if name in accepted)
        users += " or an optimizer" * (name == "lr")
        raise ValueError(f"{name}= belongs to method {users}, not to {describe(method)!r}")
    return method, settings


def describe(method: Choice) -> str:
    if isinstance(method, Mapping):
        return ", ".join(f"{name}: {describe(method[name])}" for name in sorted(method, key=str))
    if isinstance(method, partial):
        options = ", ".join(f"{name}={value!r}" for name, value in method.keywords.items())
        return f"{describe(method.func)}({options})"
    return method if isinstance(method, str) else getattr(method, "__name__", type(method).__name__)


def build(
    method: Choice,
    settings: Settings,
    problem: Problem,
    budget: Budget,
    judge: Judge,
    repeater: Repeater,
) -> Method:
    common = problem, budget, judge
    rates = rates_of(problem, settings.lr)
    factories, drawn = factories_of(problem, method, has_rates=bool(rates))
    if factories.keys() >= problem.game.players.keys():
        repeater.refuse("only the named methods have a compiled loop")
        return External(*common, factories, rates, drawn)
    if not isinstance(method, str) or method in ("auto", "extragradient"):
        problem.avoid_singular_start()
        if not isinstance(method, str) or rates or trains(method, problem, judge.traits):
            repeater.refuse("a network's steps are not compiled")
            return Training(*common, factories, rates, drawn)
        if method == "auto":
            return SampledAuto(*common) if problem.noisy else Auto(*common)
        return (SampledExtragradient if problem.noisy else Extragradient)(*common, repeater)
    if method == "hsa":
        theta = number("theta", 1.0 if settings.theta is None else settings.theta)
        harmonic = Scheduled(*common, repeater, [Harmonic(theta)])
        harmonic.constants = {"theta": theta}
        harmonic.steering = Steering(False, "stepsize (it grows with theta=)")
        return harmonic
    theorem, report, drawn = find_constants(problem, budget, settings, method)
    each = ratios(problem, theorem, settings.r)
    adaptive = Scheduled(*common, repeater, [theorem.schedule()], each, drawn)
    adaptive.constants = report
    adaptive.steering = Steering(False, "stepsize (it falls as nu= grows)")
    return adaptive


def trains(method: str, problem: Problem, traits: Traits) -> bool:
    """`extragradient` needs a map that is the same function at every call."""
    unsteady = problem.game.batched or problem.by_values or problem.sampler.loader
    if method == "extragradient":
        return bool(traits.unjudged and unsteady)
    return method == "auto" and traits.trained
