"""A TensorBoard event file. Each record is on disk before the run goes on."""

import math
import time
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import HistogramProto, Summary
from tensorboard.summary.writer.record_writer import RecordWriter
from torch import Tensor

from .checks import printable
from .files import patiently, write_error

_PATTERN = "events.out.tfevents.*.torchvi"
# The HParams page keeps numbers as floats, which would round a larger whole number.
_EXACT = 2**53
# A histogram is of at most about so many values.
_HISTOGRAM_VALUES = 10_000


class Band(NamedTuple):
    """The tags of a curve, and of the edges of a band around it."""

    value: str
    lower: str
    upper: str


def event_files(folder: Path) -> list[Path]:
    """In the order in which TensorBoard reads them."""
    return sorted(folder.glob(_PATTERN))


def event_sizes(folder: Path) -> dict[str, int]:
    return {path.name: path.stat().st_size for path in event_files(folder)}


def cell(value: Any) -> bool | int | float | str:
    """A value as the HParams page can show it. One NaN there would break the whole table."""
    if getattr(value, "ndim", None) == 0:
        value = value.item()
    if isinstance(value, bool):
        return value
    if isinstance(value, int) and abs(value) <= _EXACT:
        return int(value)
    if isinstance(value, float) and math.isfinite(value):
        return float(value)
    return printable(str(value))


class EventFile:
    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        index = len(event_files(folder))
        self.path = folder / _PATTERN.replace("*", f"{int(time.time())}.{index:04d}")
        self._pending: list[bytes] = []
        self._records = RecordWriter(self)
        self._add(0, file_version="brain.Event:2")
        self.flush()

    def restart(self, step: int, events: Iterable[Event]) -> None:
        """Have an open reader forget what it read from `step` on, and take `events` instead."""
        # TensorBoard's own reader takes the first START that it sees for the run's beginning.
        for _ in range(2):
            self._add(step, session_log=SessionLog(status=SessionLog.START))
        self.extend(events)

    def extend(self, events: Iterable[Event]) -> None:
        for event in events:
            self._records.write(event.SerializeToString())
        self.flush()

    def write(self, record: bytes) -> None:
        self._pending.append(record)

    def flush(self) -> None:
        try:
            patiently(self._append)
        except OSError as error:
            raise write_error(self.path, error) from None
        self._pending.clear()

    def _append(self) -> None:
        with self.path.open("ab") as file:
            file.write(b"".join(self._pending))

    def _add(self, step: int, **content: Any) -> None:
        self._records.write(Event(wall_time=time.time(), step=step, **content).SerializeToString())

    def scalars(self, step: int, values: Mapping[str, float]) -> None:
        entries = [
            Summary.Value(tag=printable(tag), simple_value=value) for tag, value in values.items()
        ]
        self._add(step, summary=Summary(value=entries))

    def histogram(self, step: int, tag: str, vector: Tensor) -> None:
        # An odd stride does not lock on to one coordinate of an even-sized row.
        stride = len(vector) // _HISTOGRAM_VALUES | 1
        values = vector[::stride].cpu().numpy().astype(np.float64)
        # The sum of the squares must not overflow.
        values = values[np.abs(values) < 1e150]
        if not values.size:
            return
        low = values.min()
        high = values.max()
        bins = min(30, values.size) if high - low > 1e-12 * max(abs(low), abs(high), 1e-200) else 1
        index = ((values - low) * (bins / (high - low)) if bins > 1 else 0 * values).astype(int)
        histogram = HistogramProto(
            min=low,
            max=high,
            num=values.size,
            sum=values.sum(),
            sum_squares=values @ values,
            bucket_limit=(low + (high - low) / bins * np.arange(1, bins + 1)).tolist(),
            bucket=np.bincount(index.clip(max=bins - 1), minlength=bins).tolist(),
        )
        self._add(step, summary=Summary(value=[Summary.Value(tag=printable(tag), histo=histogram)]))

    def text(self, step: int, tag: str, text: str) -> None:
        from tensorboard.plugins.text.summary_v2 import text_pb

        # TensorBoard renders Markdown, and shows an indented block as it is.
        indented = "\n".join(f"    {printable(line)}" for line in text.splitlines())
        self._add(step, summary=text_pb(tag, indented))

    def hyperparameters(self, values: Mapping[str, Any]) -> None:
        from tensorboard.plugins.hparams.summary_v2 import hparams_pb

        plain = {
            printable(name): cell(value) for name, value in values.items() if value is not None
        }
        self._add(0, summary=hparams_pb(plain, trial_id=printable(str(self.path.parent))))

    def layout(self, groups: Mapping[str, Mapping[str, str | Band]]) -> None:
        """Charts for the Custom Scalars page: a band, or the curves whose tags fit a pattern."""
        from tensorboard.plugins.custom_scalar import layout_pb2, metadata
        from tensorboard.util.tensor_util import make_tensor_proto

        page = layout_pb2.Layout()
        for group, charts in groups.items():
            category = page.category.add(title=group)
            for title, content in charts.items():
                chart = category.chart.add(title=printable(title))
                if isinstance(content, Band):
                    value, lower, upper = map(printable, content)
                    chart.margin.series.add(value=value, lower=lower, upper=upper)
                else:
                    chart.multiline.tag.append(content)
        entry = Summary.Value(
            tag=metadata.CONFIG_SUMMARY_TAG,
            metadata=metadata.create_summary_metadata(),
            tensor=make_tensor_proto(page.SerializeToString()),
        )
        self._add(0, summary=Summary(value=[entry]))
