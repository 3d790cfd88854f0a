"""python -m torchvi.problems.routing [FOLDER]"""

import argparse
import json
import math
import sys
import tempfile
import time
from pathlib import Path

from . import Equilibrium, Network, equilibrium, load
from ._tntp import FORMULA, TOWN


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m torchvi.problems.routing",
        description="Find the traffic equilibrium of a road network in TNTP format.",
    )
    add = parser.add_argument
    add(
        "folder", nargs="?", default=TOWN, help="with *_net.tntp and *_trips.tntp (default: a demo)"
    )
    add("--gap", type=float, default=1e-6, help="the relative gap to stop at (default: 1e-6)")
    add(
        "--rounds", type=int, default=100, help="the most rounds of route generation (default: 100)"
    )
    add("--seconds", type=float, default=math.inf, help="begin no new round after this long")
    add("--capacity-noise", type=float, default=0.0, help="capacities vary by up to this share")
    add("--toll-weight", type=float, help="time per unit of toll (default: the file's, or 0)")
    add("--distance-weight", type=float, help="time per unit of length (default: the file's, or 0)")
    add("--output", type=Path, help="the file of link flows (default: in a new folder under runs/)")
    add("--json", action="store_true", help="print the result alone, as JSON")
    return parser


def _write_flows(network: Network, found: Equilibrium, path: Path | None) -> Path:
    if path is None:
        Path("runs").mkdir(exist_ok=True)
        folder = tempfile.mkdtemp(prefix=time.strftime("routing-%Y%m%d-%H%M%S-"), dir="runs")
        path = Path(folder, "flow.tntp")
    rows = zip(
        network.in_file(network.tail),
        network.in_file(network.head),
        found.flows,
        found.times,
        strict=True,
    )
    lines = ["From\tTo\tVolume\tCost", *("\t".join(map(str, row)) for row in rows)]
    path.write_text("\n".join(lines) + "\n")
    return path


def main() -> int:
    flags = _parser().parse_args()
    try:
        network = load(
            flags.folder, toll_weight=flags.toll_weight, distance_weight=flags.distance_weight
        )
        if flags.output is not None:
            flags.output.parent.mkdir(parents=True, exist_ok=True)
        found = equilibrium(
            network,
            gap=flags.gap,
            capacity_noise=flags.capacity_noise,
            rounds=flags.rounds,
            seconds=flags.seconds,
            report=lambda done, gap: print(f"round {done}: gap {gap:.2e}", file=sys.stderr),
        )
        path = _write_flows(network, found, flags.output)
    except (ValueError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    summary = {
        name: getattr(found, name) for name in ("status", "objective", "gap", "rounds", "routes")
    }
    summary |= {"assumed_link_time": FORMULA, "flows_file": str(path)}
    if flags.json:
        print(json.dumps({**summary, "flows": found.flows.tolist()}))
    else:
        print("\n".join(f"{name}: {value}" for name, value in summary.items()))
    return 0


if __name__ == "__main__":
    raise SystemExit(main())
