"""Takes a run's event files back to its checkpoint, also for a reader that has them open.

A reader can only be told to forget all from some step on. That must be the checkpoint's own step,
as the verdict of a run is logged there after its last checkpoint. So the reading of that step moves
to the new file, and follows the order to forget. A step here is a place on TensorBoard's axis.
"""

import os
import struct
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path

from google.protobuf.message import DecodeError
from tensorboard.compat.proto.event_pb2 import Event

from .._runtime.events import event_files
from .._runtime.files import patiently, write_error

# A record is its length and a checksum of that, then the event, then the event's checksum.
_HEAD = struct.Struct("<QI")
_TAIL = struct.Struct("<I")


def split_at(
    folder: Path, sizes: Mapping[str, int], step: int
) -> tuple[dict[str, int], list[Event]]:
    """Of the first `sizes` bytes of the files: how many precede `step`, and the rest's events."""
    kept = {}
    rest = []
    for path in event_files(folder):
        kept[path.name] = 0
        is_before = True
        for event, end in _events(path, sizes.get(path.name, 0)):
            is_before = is_before and event.step < step
            if is_before:
                kept[path.name] = end
            elif event.HasField("summary"):
                rest.append(event)
    return kept, rest


def is_header(event: Event) -> bool:
    """Whether it is a run's row in HParams, or its layout of charts."""
    plugins = (value.metadata.plugin_data.plugin_name for value in event.summary.value)
    return any(plugin in ("hparams", "custom_scalars") for plugin in plugins)


def _events(path: Path, size: int) -> Iterator[tuple[Event, int]]:
    """Each with the place where it ends. A power cut may have torn the last."""
    size = min(size, path.stat().st_size)
    end = 0
    with path.open("rb") as file:
        while end + _HEAD.size <= size:
            file.seek(end)
            length, _ = _HEAD.unpack(file.read(_HEAD.size))
            end += _HEAD.size + length + _TAIL.size
            if end > size:
                return
            try:
                yield Event.FromString(file.read(length)), end
            except DecodeError:
                return


def cut(folder: Path, sizes: Mapping[str, int]) -> None:
    """No file is deleted, since a reader that is in it would never go on to the next."""
    for name, size in sizes.items():
        path = folder / name
        try:
            if path.stat().st_size > size:
                patiently(partial(os.truncate, path, size))
        except OSError as error:
            raise write_error(path, error) from None
