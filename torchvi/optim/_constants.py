"""From estimates, and the constants that the caller gave, to those that DASA steps by."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from .._noise.smoothing import Smoothing
from .._runtime.checks import number
from .._runtime.constant import exact
from ._estimator import Estimates
from ._sampled_map import SETTINGS
from ._schedules import Theorem

NAMES = ("eta", "lipschitz", "nu", "diameter")


def given_constants(options: Mapping[str, Any]) -> dict[str, float]:
    return {name: number(name, options[name]) for name in NAMES if options.get(name) is not None}


def smoothed_lipschitz(
    smoothing: Smoothing, bounds: Any, sizes: list[int], radii: Tensor
) -> tuple[float, float]:
    """L by Proposition 6 or 7, and the norm of the players' `bounds` C."""
    each = exact(bounds, "bounds").reshape(-1)
    if len(each) not in (1, len(sizes)):
        raise ValueError(f"bounds needs one number, or one for each of {len(sizes)} players")
    each = each.expand(len(sizes))
    return smoothing._lipschitz(each, exact(sizes), radii), float(each.norm())


@dataclass(frozen=True)
class Request:
    """What the caller has fixed."""

    given: Mapping[str, float]
    c: Any
    share: float | None  # c/η, where the method fixes it, as ASA does
    relaxed: bool
    has_ratios: bool  # whether players have their own r, which needs c < η/2

    def theorem(self, found: Estimates, diameter: float) -> Theorem:
        """`diameter` is the feasible set's, and may be infinite.

        The theorem's ν gives steps too small to arrive. So, if `relaxed`, ν is the one that starts
        them as large as is safe: γ_0 = c D²/((1 + β)ν)², solved for ν.
        """
        known = dict(self.given)
        known.setdefault("eta", min(found.eta, known.get("lipschitz", math.inf)))
        known.setdefault("lipschitz", max(found.lipschitz, known["eta"]))
        known.setdefault("diameter", (diameter if diameter < math.inf else 2 * found.distance) or 1)
        c = self.c if self.share is None else self.share * known["eta"]
        if "nu" in known:
            return Theorem.checked(**known, c=c, relaxed=self.relaxed)
        if c is None and self.relaxed and "eta" not in self.given:
            c = _decay_rate(known["eta"], found, self.has_ratios)
        # A ν so large that it passes every check gives β and the least ν.
        trial = Theorem.checked(**known, nu=1e50 * known["diameter"], c=c, relaxed=True)
        if not self.relaxed:
            return Theorem.checked(**known, nu=max(found.noise, trial.least_nu), c=c, relaxed=False)
        safe = found.safe_step or trial.eta / trial.lipschitz**2
        first = min(safe / (1 + trial.beta), 0.5 / trial.c)
        nu = trial.diameter / (1 + trial.beta) * math.sqrt(trial.c / first)
        return Theorem.checked(**known, nu=nu, c=c, relaxed=True)


def _decay_rate(eta: float, found: Estimates, has_ratios: bool) -> float:
    """c = η/4, or less for a start that lies R = ηD/σ times farther off than the noise reaches.

    The start's error falls as (1 + cγ_0 k)^(−η/c). With η/c in proportion to log R, that takes
    hardly longer to reach the noise than constant steps would. Where the set cuts the steps short,
    c may be η/2: its faces are steeper than η, and noise against them biases x by about γ.
    """
    signal = eta * found.distance
    ratio = signal / max(found.noise, SETTINGS.flat * signal) if signal else 1.0
    least = 2.0 if found.is_confined and not has_ratios else 4.0
    return eta / max(least, SETTINGS.forgetting * math.log(ratio))
