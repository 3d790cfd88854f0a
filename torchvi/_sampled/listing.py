"""Every combination of the rows of some `Scenarios`, as a tree. A row of weight 0 is left out."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor

from .._mcp.tree import GivenRows, ScenarioTree
from .._noise.nested import leaves, mapped, rebuild
from .._noise.source import parts_of_noise
from .._runtime.devices import widest


@dataclass(frozen=True)
class ListingSettings:
    # A scenario's own unknowns, such as its prices, can be of the order 1/p. Interior steps reach
    # them from the first of these probabilities, and they fit into float32 from the second.
    least: float = 1e-19
    least_of_outlier: float = 1e-28
    # Weights are uneven if one is under this share of the largest, and a scenario is an outlier if
    # it exceeds the likeliest by this factor.
    uneven: float = 1e-3
    outlier: float = 1e4
    # Rows without weight are compared as in the limit where each zero was this small.
    vanishing: float = 1e-16


SETTINGS = ListingSettings()
_TINY = torch.finfo(torch.float64).tiny

# The costs and the constraints in one scenario at some point, and the constraints' slopes there.
Values = Callable[[Any], tuple[list[Tensor], list[Tensor]]]


def listed(noise: Any, like: Tensor) -> ScenarioTree:
    """The first table's rows change slowest. The probabilities are in float64, on the CPU."""
    tables = parts_of_noise(noise)
    weights = [table._probabilities() for table in tables]
    whole = table_of(noise, like)
    # A product can underflow, so its factors say whether it is zero.
    is_present = reduce(torch.kron, [each > 0 for each in weights])
    kept = is_present.nonzero()[:, 0]
    true = reduce(torch.kron, weights)[kept]
    given = None
    table = whole
    if not is_present.all():
        nearly = reduce(torch.kron, [w.where(w > 0, SETTINGS.vanishing) for w in weights])
        given = GivenRows(whole, kept, nearly.clamp(min=_TINY), {})
        table = mapped(lambda leaf: leaf[:, kept.to(leaf.device)], whole)
    labels = tables[0].labels if len(tables) == 1 else None
    return ScenarioTree(table, true.clamp(min=_TINY), False, {}, labels=labels, given=given)


def table_of(noise: Any, like: Tensor) -> Any:
    """Nested as a sample is, with tensors (1, combinations, ...)."""
    tables = parts_of_noise(noise)
    counts = [torch.arange(len(table), device="cpu") for table in tables]
    rows = [each.flatten().to(like.device) for each in torch.meshgrid(counts, indexing="ij")]
    data = [
        mapped(lambda leaf, at=at: leaf[at][None], table._placed(like))  # type: ignore[misc]
        for table, at in zip(tables, rows, strict=True)
    ]
    return rebuild(noise, iter(data))


def within_range(tree: ScenarioTree, values_in: Values, like: Tensor) -> ScenarioTree:
    """With p_s raised to min(least, eps/(count·ρ_s)), which adds at most one rounding to a mean.

    An outlier's values may grow faster than ρ_s says, so it gets at most eps²/ρ_s.
    """
    true = tree.probabilities
    if true.min() >= SETTINGS.least:
        return tree
    eps = torch.finfo(like.dtype).eps
    excess = _excess(tree, values_in)
    usual = (eps / tree.count / excess).clamp(max=SETTINGS.least)
    of_outlier = (eps**2 / excess).clamp(max=SETTINGS.least_of_outlier)
    raised = true.maximum(torch.where(excess > SETTINGS.outlier, of_outlier, usual))
    return replace(tree, probabilities=raised, raised_by=raised - true)


def evened(tree: ScenarioTree, values_in: Values) -> ScenarioTree:
    """For a game that reads no weight's size. Equal ones suit the steps best.

    But a scenario that is not the worst keeps a trace of its weight, so an outlier stays rare.
    """
    true = tree.probabilities
    if true.min() >= SETTINGS.uneven * true.max():
        return tree
    floor = (SETTINGS.outlier / _excess(tree, values_in)).clamp(SETTINGS.least_of_outlier, 1)
    raised = true.maximum(floor)
    return replace(tree, probabilities=raised / raised.sum(), is_evened=True)


def _excess(tree: ScenarioTree, values_in: Values) -> Tensor:
    """ρ_s: the factor by which a scenario exceeds the likeliest, in a value or a squared factor.

    The factors are its data and its slopes. One that is far smaller counts by its inverse, as a
    tiny yield makes recourse dear.
    """

    def ratios(values: list[Tensor]) -> Tensor:
        columns = [each.detach().cpu().double().reshape(tree.count, -1) for each in values]
        sizes = torch.cat(columns, 1).abs()
        usual = sizes[tree.probabilities.argmax()]
        return (sizes / usual.where(usual > 0, 1.0)).nan_to_num(0.0)

    rows = mapped(itemgetter(0), tree.table)
    values, slopes = torch.vmap(values_in)(rows)
    factors = ratios([*leaves(rows), *slopes])
    factors = torch.where((factors > 0) & (factors < 1 / SETTINGS.outlier), 1 / factors, factors)
    return torch.cat([factors.square(), ratios(values)], 1).amax(1)


def on_device(tree: ScenarioTree, like: Tensor) -> ScenarioTree:
    """The probabilities keep the widest dtype there, and stay positive in it."""
    wide = widest(like)
    probabilities = tree.probabilities.to(wide.dtype).clamp(min=torch.finfo(wide.dtype).tiny)
    return replace(tree, probabilities=probabilities.to(wide.device))
