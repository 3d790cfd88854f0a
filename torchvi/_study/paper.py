"""The paper's three studies, with its constants and its published intervals."""

import csv
from importlib import import_module
from pathlib import Path

from .._methods.choose import Settings
from .._smoothing import MCR, MSR
from .comparison import Case

NAMES = ("bandwidth", "cournot-msr", "cournot-mcr")
Intervals = dict[tuple[int, str], tuple[float, float]]


def case(name: str, setting: int) -> Case:
    module = import_module(f"torchvi.problems.{name.partition('-')[0]}")
    game, averaged = module.game(setting), module.game(setting, noisy=False)
    if name == "bandwidth":
        return Case(setting, game, None, Settings(**module.constants(setting)), averaged)
    firms = game.players["firms"]
    diameter = firms.count**0.5 * firms.domain.diameter()
    smoothing = (MSR if name == "cournot-msr" else MCR)(module.SETTINGS[setting].radius)
    constants = Settings(eta=game.regularization, nu=diameter, diameter=diameter, relaxed=True)
    return Case(setting, game, smoothing, constants, averaged)


def published(name: str) -> Intervals:
    """The 90% intervals of Yousefian, Nedić and Shanbhag, by setting and method."""
    intervals = {}
    with Path(__file__).with_name("published.csv").open() as file:
        for row in csv.DictReader(file):
            study, setting = row.pop("study"), int(row.pop("setting"))
            for method, ends in row.items() if study == name else ():
                low, high = map(float, ends.split())
                intervals[setting, method] = low, high
    return intervals
