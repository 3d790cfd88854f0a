"""Times contenders in turns, so that a machine whose speed drifts treats them alike."""

import json
import os
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np


class Contender:
    """It starts with an empty compile cache. `ranks` makes it that many one-thread processes."""

    def __init__(self, label: str, name: str, *arguments: Any, ranks: int | None = None) -> None:
        self.label, self.reports = label, list[dict[str, Any]]()
        self._folder = tempfile.TemporaryDirectory()
        self._errors = Path(self._folder.name, "errors").open("w+")  # noqa: SIM115
        environment = {**os.environ, "TORCHINDUCTOR_CACHE_DIR": self._folder.name}
        if ranks is not None:
            with socket.create_server(("127.0.0.1", 0)) as listener:
                port = str(listener.getsockname()[1])
            environment |= {"OMP_NUM_THREADS": "1", "WORLD_SIZE": str(ranks)}
            environment |= {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port}
        script = Path(__file__).with_name("contenders.py")
        self._processes = [
            subprocess.Popen(
                [sys.executable, script, name, *map(json.dumps, arguments)],
                env={**environment, "RANK": str(rank)},
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=self._errors,
                text=True,
            )
            for rank in range(ranks or 1)
        ]

    def solve(self) -> None:
        # The last contender's idle threads spin for a moment before they sleep.
        time.sleep(0.3)
        for process in self._processes:
            print(file=process.stdin, flush=True)
        for process in self._processes:
            line = next((line for line in process.stdout if line.startswith('{"seconds')), None)
            if line is None:
                raise RuntimeError(f"{self.label} failed:\n{Path(self._errors.name).read_text()}")
        self.reports.append(json.loads(line))

    def close(self) -> None:
        for process in self._processes:
            process.stdin.close()
        for process in self._processes:
            process.wait()
        self._errors.close()
        self._folder.cleanup()

    @property
    def cold(self) -> float:
        return self.reports[0]["seconds"]

    @property
    def warm(self) -> float:
        return statistics.median(report["seconds"] for report in self.reports[1:])

    @property
    def megabytes(self) -> float:
        return self.reports[-1]["megabytes"]


def race(contenders: Sequence[Contender], repeats: int, slack: float = 1e-6) -> None:
    """One cold solve and `repeats` warm ones each. All must agree, within `slack` and sampling."""
    try:
        for _ in range(1 + repeats):
            for contender in contenders:
                contender.solve()
    finally:
        for contender in contenders:
            contender.close()
    first = contenders[0].reports[-1]
    for contender in contenders:
        other = contender.reports[-1]
        allowed = slack + 5 * np.hypot(first["stderr"], other["stderr"])
        if not (np.abs(np.subtract(first["answer"], other["answer"])) <= allowed).all():
            raise RuntimeError(f"{contender.label} found {other['answer']}, not {first['answer']}")


def table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    def cell(value: Any) -> str:
        if isinstance(value, str):
            return value
        return f"{value:,.0f}" if isinstance(value, int) or value >= 100 else f"{value:.3g}"

    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(cell, row)) + " |")
    print(flush=True)
