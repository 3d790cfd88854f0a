"""What is known of each atom over given ranges of its operands: its range, slopes and curvature.

To teach torchvi the curvature of a function of one variable, add it to `_CURVES`.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.fx import Node

from .forms import Atom, Kind
from .intervals import Interval
from .primitives import larger, length, step, top
from .program import call, name_of


class Behaviour(NamedTuple):
    """`slopes` are by operand and row. The rest is by entry, with the operands as the variables."""

    value: Interval
    slopes: list[Interval]
    convex: np.ndarray
    concave: np.ndarray


class Curve(NamedTuple):
    """A smooth function of one variable. Signs are 1, −1, or 0 where they are not known."""

    left: int  # the sign of its second derivative below 0
    right: int  # and above 0
    rises: int = 1  # the sign of its slope, on each side of any pole
    domain: float = -math.inf  # where it begins
    has_pole: bool = False  # at 0
    least: float = -math.inf  # a bound, if it neither rises nor falls throughout
    most: float = math.inf


_LOGARITHM = Curve(-1, -1, domain=0)
_RECIPROCAL = Curve(-1, 1, rises=-1, has_pole=True)
_CURVES = {
    **dict.fromkeys(("exp", "exp2", "expm1", "softplus"), Curve(1, 1)),
    **dict.fromkeys(("log", "log2", "log10", "sqrt"), _LOGARITHM),
    **dict.fromkeys(("tanh", "sigmoid", "atan", "erf", "asinh"), Curve(1, -1)),
    **dict.fromkeys(("sin", "cos"), Curve(0, 0, rises=0, least=-1, most=1)),
    **dict.fromkeys(("huber_loss", "smooth_l1_loss", "cosh"), Curve(1, 1, rises=0, least=0)),
    "log1p": Curve(-1, -1, domain=-1),
    "log_sigmoid_forward": Curve(-1, -1),
    "rsqrt": Curve(1, 1, rises=-1, domain=0),
    "reciprocal": _RECIPROCAL,
    "sinh": Curve(-1, 1),
    "special_entr": Curve(-1, -1, rises=0, domain=0),
}
# The slopes in each entry of the convex functions of a vector, and their least value.
_CONVEX_IN_GROUPS = {
    "top": (0.0, 1.0, -math.inf),
    "logsumexp": (0.0, 1.0, -math.inf),
    "length": (-1.0, 1.0, 0.0),
    "var": (-math.inf, math.inf, 0.0),
}


def behaviour(atom: Atom, operands: list[Interval], gap: Interval | None = None) -> Behaviour:
    """`gap` is the range of the first piece of a `larger` less the second."""
    if atom.kind is Kind.SUM:
        always = np.ones(atom.size, bool)
        return Behaviour(operands[0], [Interval.filled(atom.size, 1, 1)], always, always)
    if atom.kind is Kind.PRODUCT:
        return _product(atom, *operands)
    assert atom.node is not None
    name = name_of(atom.node)
    found = None
    if atom.kind is Kind.GROUPS:
        found = _in_groups(atom, name, operands[0]) if name in _CONVEX_IN_GROUPS else None
    elif atom.node.target is larger and gap is not None:
        found = _larger(operands[0], operands[1], gap)
    elif name in ("where", "switch"):
        found = _choice(operands)
    elif name == "div" and len(operands) == 2 and not atom.node.kwargs.get("rounding_mode"):
        found = _quotient(atom, *operands)
    elif name in _CURVES or name == "pow":
        found = _of_one_variable(atom.node, operands)
    return found or _unknown(atom, operands)


def is_restricted(atom: Atom) -> bool:
    """Whether some arguments make it infinite or undefined, as for a root or a quotient."""
    name = "" if atom.node is None else name_of(atom.node)
    curve = _power(atom.node.args[1]) if name == "pow" else _CURVES.get(name)  # type: ignore[union-attr]
    if curve is None:
        return name in ("div", "pow", "xlogy")
    return curve.has_pole or curve.domain > -math.inf


def _unknown(atom: Atom, operands: list[Interval]) -> Behaviour:
    never = np.zeros(atom.size, bool)
    is_step = atom.node is not None and atom.node.target is step
    is_mask = atom.node is not None and getattr(atom.node.meta.get("val"), "dtype", 0) is torch.bool
    value = Interval.filled(atom.size, *((0, 1) if is_step or is_mask else ()))
    return Behaviour(value, [Interval.filled(len(each.low)) for each in operands], never, never)


def _product(atom: Atom, left: Interval, right: Interval) -> Behaviour:
    never = np.zeros(atom.size, bool)
    return Behaviour(left.times(right).summed(atom.target, atom.size), [right, left], never, never)


def _larger(a: Interval, b: Interval, gap: Interval) -> Behaviour:
    """Its range has no upper end, so that all that is proved of it holds for its epigraph too."""
    first = gap.low >= 0
    second = (gap.high <= 0) & ~first
    weight = Interval(first * 1.0, ~second * 1.0)
    value = Interval.of(np.maximum(a.low, b.low), np.inf)
    slopes = [weight, Interval(1 - weight.high, 1 - weight.low)]
    return Behaviour(value, slopes, np.ones_like(first), first | second)


def _choice(operands: list[Interval]) -> Behaviour:
    """Linear in its two pieces. Nothing is known of its slope in what decides between them."""
    *deciding, a, b = operands
    size = len(a.low)
    value = Interval(np.minimum(a.low, b.low), np.maximum(a.high, b.high))
    slopes = [Interval.filled(size) for _ in deciding] + [Interval.filled(size, 0, 1)] * 2
    return Behaviour(value, slopes, np.ones(size, bool), np.ones(size, bool))


def _in_groups(atom: Atom, name: str, entries: Interval) -> Behaviour:
    assert atom.node is not None
    least_slope, most_slope, least = _CONVEX_IN_GROUPS[name]
    low = np.full(atom.size, least)
    if name != "var" and atom.node.target is not length:
        count: Any = atom.node.args[1] if atom.node.target is top else 1
        low = np.sort(entries.low.reshape(atom.groups, -1))[:, -count:].sum(1)
    slope = Interval.filled(len(entries.low), least_slope, most_slope)
    if atom.node.target is length:
        slope = Interval(
            np.where(entries.low >= 0, 0.0, -1.0), np.where(entries.high <= 0, 0.0, 1.0)
        )
    return Behaviour(
        Interval.of(low, np.inf), [slope], np.ones(atom.size, bool), np.zeros(atom.size, bool)
    )


def reciprocal(u: Interval) -> Behaviour:
    return _on_curve(_RECIPROCAL, torch.reciprocal, u)


def _quotient(atom: Atom, numerator: Interval, denominator: Interval) -> Behaviour:
    """u/v = u·(1/v). Its curvature is that in v alone, which `convexity` takes into account."""
    inverse = reciprocal(denominator)
    slopes = [inverse.value, numerator.times(inverse.slopes[0])]
    positive = numerator.low >= 0
    negative = numerator.high <= 0
    convex = (positive & inverse.convex) | (negative & inverse.concave)
    concave = (positive & inverse.concave) | (negative & inverse.convex)
    return Behaviour(numerator.times(inverse.value), slopes, convex, concave)


def _power(exponent: Any) -> Curve | None:
    if not isinstance(exponent, int | float):
        return None
    right = -1 if 0 < exponent < 1 else 1
    sign = 1 if exponent > 0 else -1
    if exponent != round(exponent):
        return Curve(right, right, rises=sign, domain=0)
    if exponent % 2:
        return Curve(-1, 1, rises=sign, has_pole=exponent < 0)
    return Curve(1, 1, rises=0, has_pole=exponent < 0, least=0)


def _of_one_variable(node: Node, operands: list[Interval]) -> Behaviour | None:
    name = name_of(node)
    rest: tuple[Any, ...] = node.args[1:]
    curve = _power(rest[0]) if name == "pow" else _CURVES[name]
    if name.endswith("_loss"):
        # `kinks` has left it a target of zeros.
        rest = (torch.zeros(len(operands[0].low), dtype=torch.float64, device="cpu"), *rest[1:])
    elif name == "pow" and not isinstance(node.args[0], Node):
        base: Any = node.args[0]
        exponential = Curve(1, 1, rises=1 if base > 1 else -1)
        return _on_curve(exponential, lambda u: base**u, operands[0]) if base > 0 else None
    elif name == "pow" and curve is None:
        return _powers(*operands)
    elif name == "softplus" and rest and rest[0] <= 0:
        return None
    assert curve is not None

    def function(u: Tensor) -> Tensor:
        value = call(node, (u, *rest), dict(node.kwargs))
        return value if isinstance(value, Tensor) else value[0]

    found = _on_curve(curve, function, operands[0])
    return found._replace(
        slopes=found.slopes + [Interval.filled(len(found.convex))] * len(operands[1:])
    )


def _powers(base: Interval, exponent: Interval) -> Behaviour:
    """u^p for u ≥ 0 and a tensor p. Its curvature is that in u alone."""
    size = len(base.low)
    known = base.low >= 0
    convex = known & ((exponent.low >= 1) | (exponent.high <= 0))
    concave = known & (exponent.low >= 0) & (exponent.high <= 1)
    rising = np.where(known & (exponent.low >= 0), 0, -np.inf)
    falling = np.where(known & (exponent.high <= 0), 0, np.inf)
    value = Interval.of(np.where(known, 0, -np.inf), np.inf)
    return Behaviour(value, [Interval(rising, falling), Interval.filled(size)], convex, concave)


def _at(function: Any, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The function's values and slopes."""
    with torch.enable_grad():
        point = torch.from_numpy(u).requires_grad_()
        value = function(point)
        (slope,) = torch.autograd.grad(value.sum(), point)
    return value.detach().numpy(), slope.numpy()


def _on_curve(curve: Curve, function: Any, u: Interval) -> Behaviour:
    """Where a function is convex or concave, its slopes lie between those at the ends."""
    # The signs of the zeros make an end at a pole a limit from within.
    low = np.maximum(u.low, curve.domain) + 0.0
    high = np.maximum(u.high, curve.domain)
    high = np.where((high == 0) & (low < 0), -0.0, high)
    below = low < 0
    above = (high > 0) | ~below
    whole = ~(below & above & curve.has_pole)
    convex = whole & (~below | (curve.left == 1)) & (~above | (curve.right == 1))
    concave = whole & (~below | (curve.left == -1)) & (~above | (curve.right == -1))
    low_value, low_slope = _at(function, low)
    high_value, high_slope = _at(function, high)

    anything = Interval.filled(len(low))
    slope = Interval.of(low_slope, high_slope).where(convex, anything)
    slope = Interval.of(high_slope, low_slope).where(concave, slope)
    if curve.rises > 0:
        slope = Interval(slope.low.clip(min=0), slope.high).where(whole, anything)
    elif curve.rises < 0:
        slope = Interval(slope.low, slope.high.clip(max=0)).where(whole, anything)

    ends = Interval.between(low_value, high_value)
    monotone = (slope.low >= 0) | (slope.high <= 0)
    value = Interval.of(curve.least, np.where(convex, ends.high, curve.most))
    # Where a convex u can leave the domain, what is left of it need not be a convex set.
    torn = convex & (u.low < curve.domain) & (curve.rises > 0)
    return Behaviour(ends.where(monotone, value), [anything.where(torn, slope)], convex, concave)
