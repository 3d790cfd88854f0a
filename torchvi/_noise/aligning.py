"""Puts what has labels, as a pandas index or a dict's keys, into the order of a table's rows."""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

_NAMED = 3
_REMEDY = "give both the same labels, or pass .to_numpy() to go by position"


def index_of(values: Any) -> list[Any] | None:
    if isinstance(values, Mapping):
        return list(values)
    return list(values.index) if hasattr(values, "iloc") else None


def aligned_columns(columns: dict[Any, Any]) -> tuple[dict[Any, Any], list[Any] | None]:
    """In the order of the first column that has labels; and those, if there is such a column."""
    indexes = [index for values in columns.values() if (index := index_of(values)) is not None]
    named = (each for each in indexes if not _only_counts(each))
    index = next(named, indexes[0] if indexes else None)
    return {name: _column(name, values, index) for name, values in columns.items()}, index


def _column(name: Any, values: Any, index: list[Any] | None) -> Any:
    own = index_of(values)
    if (
        own
        and index
        and {*own}.isdisjoint(index)
        and not (_only_counts(own) or _only_counts(index))
    ):
        # Such as the load of one year, beside the wind of another.
        warnings.warn(
            f"the column {name!r} has no label in common with the first, so its rows are taken "
            "by position; pass .to_numpy() to say so",
            stacklevel=5,
        )
        return _by_position(values)
    return _aligned(f"the column {name!r}", values, index)


def aligned_labels(labels: Any, index: list[Any] | None) -> list[Any]:
    """`labels=` may rename the rows, but not give one the name that the data have for another."""
    names = list(labels if isinstance(labels, Mapping) else _aligned("labels=", labels, index))
    if index and not _only_counts(index):
        new = list(map(str, names))
        old = list(map(str, index))
        if new != old and sorted(new) == sorted(old):
            raise ValueError(
                "labels= has the labels of the data in another order; reorder the data instead"
            )
    return names


def aligned_weights(weights: Any, index: list[Any] | None, names: list[Any] | None) -> Any:
    """By the data's `index`, or by the `names` of labels= where those fit better."""
    own = index_of(weights)
    if own is None:
        return weights
    is_dict = isinstance(weights, Mapping)
    fits_index = index is not None and {*own} == {*index}
    if names is not None and not fits_index and (is_dict or _are_names_of(own, names)):
        # `Scenarios.labels` are text, whatever they were given as.
        spelt = {str(label): label for label in own}
        index = [spelt.get(str(name), name) for name in names]
    if index is None and is_dict:
        index = list(range(len(own)))
    return _aligned("weights=", weights, index)


def _are_names_of(own: list[Any], names: list[Any]) -> bool:
    """Row numbers meet numeric names by chance, so those must all agree."""
    common = {*map(str, own)} & {*map(str, names)}
    if all(type(label) is int for label in own):
        return len(common) == len(own) and not (_only_counts(own) or _only_counts(names))
    return bool(common)


def _only_counts(index: list[Any]) -> bool:
    """Whether it is 0, 1, 2, ..., which pandas gives to rows without labels."""
    return all(type(label) is int and label == row for row, label in enumerate(index))


def _by_position(values: Any) -> Any:
    return list(values.values()) if isinstance(values, Mapping) else values


def _aligned(what: str, values: Any, index: list[Any] | None) -> Any:
    own = index_of(values)
    if own is None or index is None or _is_same(own, index):
        return _by_position(values)
    places = {label: row for row, label in enumerate(own)}
    wanted = set(index)
    if places.keys() != wanted:
        if not isinstance(values, Mapping) and (_only_counts(own) or _only_counts(index)):
            return values
        lacking = [label for label in index if label not in places][:_NAMED]
        further = [label for label in own if label not in wanted][:_NAMED]
        faults = [f"lacks {lacking}"] * bool(lacking) + [f"has {further} too"] * bool(further)
        remedy = "name the rows with labels=" if isinstance(values, Mapping) else _REMEDY
        raise ValueError(f"of the rows' labels, {what} {' and '.join(faults)}; {remedy}")
    if not len(own) == len(index) == len(places):
        raise ValueError(f"{what} cannot be matched to the rows, as a label repeats; {_REMEDY}")
    if isinstance(values, Mapping):
        return [values[label] for label in index]
    if _only_counts(own) or _only_counts(index):
        # Either one was sorted and the labels hold, or the other was numbered anew and they do not.
        raise ValueError(
            f"{what} has the rows' numbers in another order; pass .sort_index() of both to go by "
            "those, or .to_numpy() to go by position"
        )
    return values.iloc[[places[label] for label in index]]


def _is_same(own: list[Any], index: list[Any]) -> bool:
    """Also as text, since a missing label is not equal to itself."""
    with suppress(TypeError):  # pandas.NA has no truth
        if own == index:
            return True
    return list(map(repr, own)) == list(map(repr, index))
