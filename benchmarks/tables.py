"""How reading and writing grow with the size."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from contenders import peak_megabytes
from measure import table

import torchvi as vi


def _rows(path: Path, count: int) -> Callable[[], object]:
    with path.open("w") as file:
        file.write("a,b,c\n")
        for _ in range(count // 10_000):
            np.savetxt(file, np.random.default_rng(0).random((10_000, 3)) * 100, "%.4f", ",")
    return lambda: vi.Scenarios.from_csv(path)


def _hours(path: Path, count: int) -> Callable[[], object]:
    with path.open("w") as file:
        file.write("time,load\n")
        file.writelines(
            f"{np.datetime64('2000-01-01T00:00') + 60 * n},{n % 97}.5\n" for n in range(count)
        )
    return lambda: vi.Scenarios.from_long(path)


def _result(count: int) -> vi.Result:
    result = vi.solve(vi.Game({"a": vi.Player(lambda x, xi: x["a"] ** 2)}), dtype=torch.float64)
    result.x = result.stderr = {"a": torch.rand(count // 2, dtype=torch.float64)}
    return result


def _tidy(path: Path, count: int) -> Callable[[], object]:
    result = _result(count)
    return lambda: result.to_csv(path)


def _stored(path: Path, count: int) -> Callable[[], object]:
    result = _result(count)
    return lambda: (result.save(path), vi.Result.load(path))


JOBS = {
    "`from_csv`, rows of 3 columns": (_rows, 100_000),
    "`from_long`, timestamps": (_hours, 87_600),
    "`to_csv`, values": (_tidy, 200_000),
    "`save` and `load`, values": (_stored, 200_000),
}


def tables() -> None:
    rows = []
    for label, (_, usual) in JOBS.items():
        for count in (usual, 10 * usual):
            command = [sys.executable, __file__, label, str(count)]
            output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
            rows.append([label, count, *map(float, output.split())])
    table(["job", "size", "seconds", "MB"], rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        vi.Scenarios([0.0])
        job = JOBS[sys.argv[1]][0](Path(folder, "table"), int(sys.argv[2]))
        before, began = peak_megabytes(), time.perf_counter()
        job()
        print(time.perf_counter() - began, peak_megabytes() - before)
