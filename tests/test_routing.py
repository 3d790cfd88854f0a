import json
import os
import re
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq
from support import close, finish, launch

import torchvi as vi
from torchvi.problems import routing

# Two parallel roads from 4 to 5. The short cut through zone 3 is closed to through traffic.
NET = """\
<NUMBER OF ZONES> 3
<NUMBER OF NODES>\t7
<FIRST THRU NODE> 4
<NUMBER OF LINKS> 6
<END OF METADATA>
~ note: from : to
1 4 0 0 0 0 0 0 0 1;
4 5 10 1 1 1 2.5 0 0 1.0 ;
4 5 20 3 2 1 1 0 0 1 ;
4 3 1 0 0 0 0 0 0 1 ;
3 2 1 0 0 0 0 0 0 1 ;
5\t2\t1\t0\t0.5\t1e-71\t17\t0\t0\t1;"""
TRIPS = (
    "<NUMBER OF ZONES> 3\n<END OF METADATA>\nOrigin 1\n1 : 7; 2:30.0;3 : 0;\nOrigin 2\n\nOrigin 3"
)


def write(folder, net=NET, trips=TRIPS):
    (folder / "x_net.tntp").write_text(net)
    (folder / "y_trips.tntp").write_text(trips)
    return folder


@pytest.mark.parametrize(("noise", "weight"), [(0, 0), (0, 0.4), (0.3, 0)])
def test_two_roads_against_equal_times(noise, weight, tmp_path):
    def mean(power):
        return quad(lambda u: (1 + noise * u) ** -power / 2, -1, 1)[0]

    def difference(v):
        return 1 + mean(2.5) * (v / 10) ** 2.5 - 2 * (1 + mean(1) * (30 - v) / 20) - 2 * weight

    first = brentq(difference, 0, 30)
    network = routing.load(write(tmp_path), distance_weight=weight)
    close(
        routing.equilibrium(network, capacity_noise=noise).flows,
        [30, first, 30 - first, 0, 0, 30],
        1e-4,
    )
    if noise:
        sampled = vi.solve(routing.game(tmp_path, noise))
        close(sampled.x["pairs"], [[first, 30 - first]], 4 * float(sampled.stderr["pairs"].max()))


@pytest.mark.parametrize(
    ("net", "trips", "message"),
    [
        (NET.replace("20 3 2", "20 x 2"), TRIPS, "x_net.tntp, line 9: the length"),
        (NET.replace("4 3 1 0 0 0 0 0 0 1", "4 3 1"), TRIPS, "line 10: a link needs"),
        (NET.replace("3 2 1", "3 9 1"), TRIPS, "line 11: the term node"),
        (NET.replace("4 5 10", "4 5 0"), TRIPS, "line 8: the capacity"),
        (NET.rpartition("\n")[0], TRIPS, "line 4: 6 links are declared"),
        (NET, TRIPS.replace("2:30.0", "2 30.0"), "y_trips.tntp, line 4"),
        (NET, TRIPS.replace("30.0", "-1"), "line 4: the demand"),
        (NET, TRIPS + "\nOrigin 1\n2 : 30;", "line 9: the trips from 1 to 2 are in line 4"),
        (NET.replace("1.0 ;\n", "1.0 "), TRIPS, "line 8: 20 cells"),
        (NET, TRIPS + "\n1 : 5;", "destination 1 cannot be reached from origin 3"),
    ],
)
def test_bad_networks(net, trips, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        routing.equilibrium(routing.load(write(tmp_path, net, trips)))


def test_command_on_the_demo_town(tmp_path):
    code, output, _ = finish(launch("-m", "torchvi.problems.routing", "--json", cwd=tmp_path))
    summary, town = json.loads(output), routing.load()
    table = np.loadtxt(tmp_path / summary["flows_file"], skiprows=1)
    assert code == 0 and summary["gap"] < 1e-6
    assert town.objective(table[:, 2]) == pytest.approx(summary["objective"])
    arriving = np.bincount(town.head, table[:, 2]) - np.bincount(town.tail, table[:, 2])
    wanted = np.bincount(town.destination, town.demand, 14) - np.bincount(
        town.origin, town.demand, 14
    )
    close(arriving, wanted, 1e-8)


@pytest.mark.skipif("TNTP_DIR" not in os.environ, reason="TNTP_DIR is not set")
@pytest.mark.parametrize(
    ("name", "objective"),
    [("Braess-Example", 386), ("SiouxFalls", 4231335.28710744), ("Anaheim", 1286032.17109603)],
)
def test_public_networks(name, objective):
    found = routing.equilibrium(routing.load(Path(os.environ["TNTP_DIR"], name)))
    assert found.gap < 1e-5 and found.objective == pytest.approx(objective, rel=1e-6)


def test_files_that_say_the_same(tmp_path):
    usual = routing.equilibrium(routing.load(write(tmp_path)))
    joined = NET.replace("1.0 ;\n", "1.0 ; ")
    renumbered = re.sub(r"(?m)^(\d)(\s)(\d)", r"\g<1>0000\2\g<3>0000", NET).replace(
        "NODE> 4", "NODE> 40000"
    )
    closed = NET.replace("LINKS> 6", "LINKS> 7") + "\n1 2 1 0 inf 0 0 0 0 1 ;"
    trips = "Origin 10000\n20000 : 30;"
    for net, demand in ((joined, TRIPS), (renumbered, trips), (closed, TRIPS)):
        with pytest.warns(match="left out") if net is closed else nullcontext():
            network = routing.load(write(tmp_path, net, demand))
        close(routing.equilibrium(network).flows, usual.flows, 1e-9)
        assert network.in_file(network.head)[0] == (40000 if net is renumbered else 4)


def test_the_assumed_formula_is_stated(tmp_path):
    (tmp_path / "Town-Asymmetric").mkdir()
    with pytest.warns(match=r"taken as free-flow time \* \(1 \+ B"):
        routing.load(write(tmp_path / "Town-Asymmetric"))
