"""A `Dataset` or a `DataLoader` as noise. One item is one sample."""

import copy
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain, islice
from typing import Any

import torch
from torch import Tensor
from torch.utils import data

from .coverage import in_proportion, in_strides
from .nested import leaves, placed, rebuild

KINDS = data.Dataset | data.DataLoader
# If each item is drawn more often than this, it is worth reading only once.
_REPEATS = 4
_STREAMED = 16
_KEPT_OPTIONS = (
    *("num_workers", "collate_fn", "pin_memory", "drop_last", "worker_init_fn"),
    *("multiprocessing_context", "generator", "prefetch_factor", "persistent_workers"),
)


class Loader:
    """`size` is that of a batch: the caller's, or else the loader's, or else None."""

    def __init__(self, source: Any, size: int | None, like: Tensor) -> None:
        self._like = like
        self._own = isinstance(source, data.DataLoader)
        self._loader: Any = source if self._own else _shuffled(source)
        # Whether items can be picked at random, as standard errors need.
        self.is_indexed = self._loader.batch_sampler is not None and not isinstance(
            self._loader.dataset, data.IterableDataset
        )
        self._aside = Epochs(self)
        self.size = size or (self._loader.batch_size if self._own else None)

    def asked(self, size: int) -> int | None:
        """The size of batch to ask for: a DataLoader's own stands unless the caller gave one."""
        return self.size or (None if self._own else size)

    def batches(self, size: int | None) -> data.DataLoader:
        """A loader with an iterator of its own, and batches of `size`."""
        loader = self._loader
        if size is None or size == loader.batch_size:
            twin = copy.copy(loader)
            vars(twin)["_iterator"] = None
            return self._gathering(twin)
        if loader.batch_size is None:
            raise ValueError("this DataLoader forms its own batches, so leave out batch=")
        options = {name: getattr(loader, name) for name in _KEPT_OPTIONS}
        order: dict[str, Any] = {"sampler": loader.sampler} if self.is_indexed else {}
        return self._gathering(data.DataLoader(loader.dataset, size, **order, **options))

    @property
    def _is_of_tensors(self) -> bool:
        """Then one indexing gives a batch, far quicker than stacking its items."""
        is_plain = self._loader.collate_fn is data.default_collate
        return is_plain and type(self._loader.dataset) is data.TensorDataset

    def _gathering(self, twin: data.DataLoader) -> data.DataLoader:
        if self._is_of_tensors and twin.batch_sampler is not None:
            vars(twin).update(dataset=_Gathered(*self._loader.dataset.tensors), collate_fn=list)
        return twin

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Seeds the loader's own generators from the global one, and restores them."""
        loader = self._loader
        parts = loader, loader.sampler, getattr(loader.batch_sampler, "sampler", None)
        with ExitStack() as restore:
            if torch.get_default_device().type != "cpu":
                restore.enter_context(torch.device("cpu"))
            for part in parts:
                if isinstance(generator := getattr(part, "generator", None), torch.Generator):
                    restore.callback(generator.set_state, generator.get_state())
                    generator.manual_seed(*torch.randint(2**62, (1,)).tolist())
            yield

    def checked(self, batch: Any) -> Any:
        """On the solve's device, and in its dtype."""
        values = leaves(batch)
        for value in values:
            if not isinstance(value, Tensor):
                raise TypeError(
                    "the items of the data must be tensors, arrays or numbers, or tuples or dicts "
                    f"of them; got a {type(value).__name__}"
                )
        if len({value.shape[:1] for value in values}) != 1 or not values[0].ndim:
            raise ValueError(
                "a batch of the DataLoader must have its items along the first axis of every "
                f"tensor; got the shapes {[tuple(value.shape) for value in values]}"
            )
        return rebuild(batch, (placed(value, self._like) for value in values))

    def __call__(self, count: int) -> Any:
        """`count` items in random order. Data without an index gives its next ones instead."""
        if not self.is_indexed:
            return self._following(count)
        with self.reading():
            index = self._picked(count)
            distinct, places = index.unique(return_inverse=True)
            if count > _REPEATS * len(distinct):
                once = self._items(distinct)
                again = self._items(distinct)
                if all(map(torch.equal, leaves(once), leaves(again))):
                    return rebuild(once, (leaf[places.to(leaf.device)] for leaf in leaves(once)))
            return self._items(index)

    def every_item(self, most: int, size: int) -> Iterator[Any] | None:
        """One epoch in batches of `size`, if it has an index and at most `most` items."""
        index = self._every_index(most) if self.is_indexed else None
        if index is None:
            return None
        if size == self.size and self._loader.drop_last:
            # The functions may need whole batches, so the first items fill up the last one.
            return map(self._items, torch.cat([index, index[: -len(index) % size]]).split(size))
        return map(self._items, in_strides(index, size))

    def _every_index(self, most: int) -> Tensor | None:
        loader = self._loader
        items = loader.sampler  # it has those that `drop_last` would leave out
        if loader.batch_size is None:
            items = chain.from_iterable(loader.batch_sampler)
        elif isinstance(items, data.WeightedRandomSampler) and items.replacement:
            return in_proportion(items.weights, most)
        elif isinstance(items, data.RandomSampler):
            items = range(len(loader.dataset))
        with self.reading():
            index = [int(item) for item in islice(items, most + 1)]
        return torch.tensor(index, device="cpu") if len(index) <= most else None

    def _following(self, count: int) -> Any:
        first = self._aside.next(self.asked(_STREAMED))
        parts = [leaves(first)]
        while sum(len(part[0]) for part in parts) < count:
            part = leaves(self._aside.next(None))
            # Batches that are padded to different lengths cannot be joined.
            fits = all(a.shape[1:] == b.shape[1:] for a, b in zip(part, parts[0], strict=True))
            parts.append(part if fits else parts[0])
        return rebuild(first, (torch.cat(column)[:count] for column in zip(*parts, strict=True)))

    def _picked(self, count: int) -> Tensor:
        """From whole epochs, so that the loader's sampler decides how often an item comes."""
        loader = self._loader
        epochs = []
        total = 0
        in_order = type(loader.sampler) is data.SequentialSampler
        plain = not self._own or (in_order and loader.batch_size and not loader.drop_last)
        while total < count:
            if plain:
                epoch = torch.arange(len(loader.dataset))
            else:
                epoch = torch.tensor([int(i) for batch in loader.batch_sampler for i in batch])
            if not len(epoch):
                raise ValueError(_EMPTY)
            epochs.append(epoch)
            total += len(epoch)
        return torch.cat(epochs)[torch.randperm(total)[:count]]

    def _items(self, index: Tensor) -> Any:
        dataset = self._loader.dataset
        collate = self._loader.collate_fn
        if self._is_of_tensors:
            return self.checked(list(dataset[index]))
        many = getattr(dataset, "__getitems__", None)
        items = many(index.tolist()) if many else [dataset[place] for place in index.tolist()]
        return self.checked(collate(items))


class _Gathered(data.TensorDataset):
    def __getitems__(self, index: list[int]) -> list[Tensor]:
        places = torch.as_tensor(index, device="cpu")
        return [column[places] for column in self.tensors]


_EMPTY = (
    "the data gave no batch: it is empty, or has fewer items than a batch with drop_last=True, "
    "or can be read only once"
)


def _shuffled(dataset: data.Dataset) -> data.DataLoader:
    if isinstance(dataset, data.IterableDataset):
        return data.DataLoader(dataset)
    if not hasattr(dataset, "__len__") or not len(dataset):
        raise ValueError(f"this {type(dataset).__name__} has no items, or no __len__")
    return data.DataLoader(dataset, shuffle=True)


class Epochs:
    """The loader's batches, epoch after epoch. `index` of them have been taken in `epoch`."""

    def __init__(self, loader: Loader) -> None:
        self._source = loader
        self.epoch = 0
        self.index = 0
        self._loader: data.DataLoader | None = None
        self._batches: Iterator[Any] | None = None

    def go_to(self, epoch: int, index: int) -> None:
        self.epoch = epoch
        self.index = index
        self._batches = None

    def _read(self, size: int | None) -> Any:
        """The next batch of this epoch, or None."""
        if self._loader is None:
            self._loader = self._source.batches(size)
        with self._source.reading():
            if self._batches is None:
                for part in (self._loader.sampler, self._loader.batch_sampler):
                    getattr(part, "set_epoch", int)(self.epoch)
                self._batches = iter(self._loader)
            return next(self._batches, None)

    def next(self, size: int | None, seeded: Any = lambda *key: ExitStack()) -> Any:
        """`seeded(epoch, index)` makes a batch depend on its place alone."""
        # After a resume, the epoch is read again up to where it was.
        for index in range(self.index if self._batches is None else 0):
            with seeded(self.epoch, index):
                self._read(size)
        while True:
            with seeded(self.epoch, self.index):
                batch = self._read(size)
            if batch is not None:
                self.index += 1
                return self._source.checked(batch)
            if not self.index:
                raise ValueError(_EMPTY)
            self.go_to(self.epoch + 1, 0)
