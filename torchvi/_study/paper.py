"""The paper's three studies, with its constants and its published intervals."""

import csv
import multiprocessing
import signal
from collections.abc import Callable, Container, Generator, Sequence
from concurrent.futures import ProcessPoolExecutor
from importlib import import_module
from pathlib import Path

import torch

from .._methods.settings import Settings
from .._noise.smoothing import MCR, MSR
from .comparison import Case, Comparison, Plan, compare

NAMES = ("bandwidth", "cournot-msr", "cournot-mcr")
Intervals = dict[tuple[int, str], tuple[float, float]]


def case(name: str, setting: int) -> Case:
    module = import_module(f"torchvi.problems.{name.partition('-')[0]}")
    game = module.game(setting)
    averaged = module.game(setting, noisy=False)
    if name == "bandwidth":
        return Case(setting, game, None, Settings(**module.constants(setting)), averaged)
    firms = game.players["firms"]
    diameter = firms.count**0.5 * firms.domain.diameter()
    smoothing = (MSR if name == "cournot-msr" else MCR)(module.SETTINGS[setting].radius)
    constants = Settings(eta=game.regularization, nu=diameter, diameter=diameter, relaxed=True)
    return Case(setting, game, smoothing, constants, averaged)


def compare_in_processes(
    name: str, cases: Sequence[Case], plan: Plan, workers: int, tick: Callable[[], object]
) -> Generator[Comparison, None, None]:
    """The comparisons in the order of `cases`. A game does not pickle, so a worker builds it."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(min(workers, len(cases)), context, _become_worker) as pool:
        futures = [pool.submit(_compare, name, each.setting, plan) for each in cases]
        try:
            for future in futures:
                future.add_done_callback(lambda _: tick())
            for future in futures:
                yield future.result()
        finally:
            pool.shutdown(cancel_futures=True)


def _become_worker() -> None:
    torch.set_num_threads(1)
    signal.signal(signal.SIGINT, signal.SIG_DFL)


def _compare(name: str, setting: int, plan: Plan) -> Comparison:
    return compare(case(name, setting), plan, lambda part: None)


def published(name: str, methods: Container[str] | None = None) -> Intervals:
    """The 90% intervals of Yousefian, Nedić and Shanbhag, by setting and method."""
    intervals = {}
    with Path(__file__).with_name("published.csv").open() as file:
        for row in csv.DictReader(file):
            study = row.pop("study")
            setting = int(row.pop("setting"))
            for method, ends in row.items() if study == name else ():
                low, high = map(float, ends.split())
                intervals[setting, method] = low, high
    return {key: ends for key, ends in intervals.items() if methods is None or key[1] in methods}
