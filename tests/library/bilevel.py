"""Published bilevel problems whose follower's problem is convex in its own decision.

The leader chooses u, and the follower replies with y. Among equally good replies the leader has
its pick. The statements follow the collections BOLIB (Zhou, Zemkoho and Tin) and BASBLib
(Paulavicius and Adjiman), and `bilevel_truth` confirms each optimum.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf

import torch

import torchvi as vi

Bounds = tuple[list[float], list[float]]


@dataclass(frozen=True, kw_only=True)
class Bilevel:
    """Costs and rows are functions of the vectors u and y, and a list of rows must be ≤ 0.

    `optimum` is the leader's least cost, which the decision `at` attains. `search_box` is a finite
    range of the leader's decisions, which serves only to check that.
    """

    name: str
    source: str
    leader_cost: Callable
    follower_cost: Callable
    leader_rows: Callable | None = None
    follower_rows: Callable | None = None
    leader_box: Bounds
    follower_box: Bounds
    optimum: float
    at: list[float]
    search_box: Bounds

    def game(self):
        """A new `vi.Game` of the players "leader" and "follower"."""
        players = {
            "leader": player(self.leader_cost, self.leader_rows, self.leader_box),
            "follower": player(self.follower_cost, self.follower_rows, self.follower_box),
        }
        return vi.Game(players, leaders=["leader"])


def player(cost, rows, box):
    def stacked(x, _):
        return torch.stack(rows(x["leader"], x["follower"]))

    return vi.Player(
        lambda x, _: cost(x["leader"], x["follower"]),
        vi.Box(*box),
        shape=len(box[0]),
        constraints={"rows": stacked} if rows else None,
    )


def cube(size, lower=-inf, upper=inf):
    return [float(lower)] * size, [float(upper)] * size


def squares(vector):
    return (vector**2).sum()


LINEAR = [
    Bilevel(
        name="anandalingam_white",
        source="Anandalingam and White (1990)",
        leader_cost=lambda u, y: -u[0] - 3 * y[0],
        follower_cost=lambda u, y: -u[0] + 3 * y[0],
        follower_rows=lambda u, y: [
            10 - u[0] - 2 * y[0],
            u[0] - 2 * y[0] - 6,
            2 * u[0] - y[0] - 21,
            u[0] + 2 * y[0] - 38,
            2 * y[0] - u[0] - 18,
        ],
        leader_box=cube(1, 0),
        follower_box=cube(1, 0),
        optimum=-49.0,
        at=[16.0],
        search_box=cube(1, 0, 20),
    ),
    Bilevel(
        name="bard_1984",
        source="Bard (1984)",
        leader_cost=lambda u, y: u[0] + y[0],
        follower_cost=lambda u, y: -5 * u[0] - y[0],
        follower_rows=lambda u, y: [
            2 - u[0] - y[0] / 2,
            y[0] - u[0] / 4 - 2,
            u[0] + y[0] / 2 - 8,
            u[0] - 2 * y[0] - 4,
        ],
        leader_box=cube(1, 0),
        follower_box=cube(1, 0),
        optimum=28 / 9,
        at=[8 / 9],
        search_box=cube(1, 0, 8),
    ),
    # The replies fill a segment while u < 1/2. The optimum is attained at u = 1 too.
    Bilevel(
        name="bard_1991_2",
        source="Bard (1991), example 2",
        leader_cost=lambda u, y: -u[0] + 10 * y[0] - y[1],
        follower_cost=lambda u, y: -y[0] - y[1],
        follower_rows=lambda u, y: [u[0] + y[0] - 1, u[0] + y[1] - 1, y[0] + y[1] - 1],
        leader_box=cube(1, 0),
        follower_box=cube(2, 0),
        optimum=-1.0,
        at=[0.0],
        search_box=cube(1, 0, 1),
    ),
    Bilevel(
        name="bard_falk",
        source="Bard and Falk (1982), example 2",
        leader_cost=lambda u, y: -2 * u[0] + u[1] + y[0] / 2,
        follower_cost=lambda u, y: u[0] + u[1] - 4 * y[0] + y[1],
        follower_rows=lambda u, y: [
            2.5 - 2 * u[0] + y[0] - y[1],
            u[0] - 3 * u[1] + y[1] - 2,
            u[0] + u[1] - 2,
        ],
        leader_box=cube(2, 0),
        follower_box=cube(2, 0),
        optimum=-3.25,
        at=[2.0, 0.0],
        search_box=cube(2, 0, 2),
    ),
    Bilevel(
        name="candler_townsley",
        source="Candler and Townsley (1982)",
        leader_cost=lambda u, y: -8 * u[0] - 4 * u[1] + 4 * y[0] - 40 * y[1] - 4 * y[2],
        follower_cost=lambda u, y: u[0] + 2 * u[1] + y[0] + y[1] + 2 * y[2],
        follower_rows=lambda u, y: [
            y[1] + y[2] - y[0] - 1,
            2 * u[0] - y[0] + 2 * y[1] - y[2] / 2 - 1,
            2 * u[1] + 2 * y[0] - y[1] - y[2] / 2 - 1,
        ],
        leader_box=cube(2, 0),
        follower_box=cube(3, 0),
        optimum=-29.2,
        at=[0.0, 0.9],
        search_box=cube(2, 0, 2),
    ),
    # The follower is indifferent to y[1], and the leader is not.
    Bilevel(
        name="clark_westerberg_linear",
        source="Clark and Westerberg (1990)",
        leader_cost=lambda u, y: -u[0] - 3 * y[0] + 2 * y[1],
        follower_cost=lambda u, y: -y[0],
        follower_rows=lambda u, y: [
            y[0] + 4 * y[1] - 2 * u[0] - 16,
            8 * u[0] + 3 * y[0] - 2 * y[1] - 48,
            12 - 2 * u[0] + y[0] - 3 * y[1],
        ],
        leader_box=cube(1, 0, 8),
        follower_box=([0.0, -inf], [4.0, inf]),
        optimum=-13.0,
        at=[5.0],
        search_box=cube(1, 0, 8),
    ),
    # The leader's rows cut its choices in two: u ≤ 3 or u ≥ 8.
    Bilevel(
        name="mersha_dempe",
        source="Mersha and Dempe (2006), example 2",
        leader_cost=lambda u, y: -u[0] - 2 * y[0],
        follower_cost=lambda u, y: -y[0],
        leader_rows=lambda u, y: [3 * y[0] - 2 * u[0] - 12, u[0] + y[0] - 14],
        follower_rows=lambda u, y: [3 - 3 * u[0] + y[0], 3 * u[0] + y[0] - 30],
        leader_box=cube(1),
        follower_box=cube(1),
        optimum=-20.0,
        at=[8.0],
        search_box=cube(1, -5, 15),
    ),
]

LINEAR_FOLLOWER = [
    Bilevel(
        name="bard_1991_1",
        source="Bard (1991), example 1",
        leader_cost=lambda u, y: u[0] + y[1],
        follower_cost=lambda u, y: 2 * y[0] + u[0] * y[1],
        follower_rows=lambda u, y: [u[0] + 4 - y[0] - y[1]],
        leader_box=cube(1, 2, 4),
        follower_box=cube(2, 0),
        optimum=2.0,
        at=[2.0],
        search_box=cube(1, 2, 4),
    ),
    Bilevel(
        name="dempe_franke",
        source="Dempe and Franke (2014), example 3.8",
        leader_cost=lambda u, y: 2 * u[0] + u[1] + 2 * y[0] - y[1],
        follower_cost=lambda u, y: u @ y,
        follower_rows=lambda u, y: [y[1] - 2 * y[0]],
        leader_box=([-1.0, -1.0], [1.0, -0.75]),
        follower_box=([-inf, 0.0], [2.0, 2.0]),
        optimum=-1.0,
        at=[-1.0, -1.0],
        search_box=([-1.0, -1.0], [1.0, -0.75]),
    ),
    # The leader's cost rises towards 1, and drops to 0 only where the follower is indifferent.
    Bilevel(
        name="lucchetti",
        source="Lucchetti, Mignanego and Pieri (1987)",
        leader_cost=lambda u, y: (1 - u[0]) / 2 + u[0] * y[0],
        follower_cost=lambda u, y: (u[0] - 1) * y[0],
        leader_box=cube(1, 0, 1),
        follower_box=cube(1, 0, 1),
        optimum=0.0,
        at=[1.0],
        search_box=cube(1, 0, 1),
    ),
    Bilevel(
        name="yezza",
        source="Yezza (1996), example 3.1",
        leader_cost=lambda u, y: (3 - 4 * u[0]) * y[0] + 2 * u[0] + 1,
        follower_cost=lambda u, y: (4 * u[0] - 1) * y[0] - 2 * u[0] - 2,
        leader_box=cube(1, 0, 1),
        follower_box=cube(1, 0, 1),
        optimum=1.5,
        at=[0.25],
        search_box=cube(1, 0, 1),
    ),
    # The optimum is attained at u = 1.5 too.
    Bilevel(
        name="tuy",
        source="Tuy, Migdalas and Hoai-Phuong (2007)",
        leader_cost=lambda u, y: u[0] ** 2 + y[0] ** 2,
        follower_cost=lambda u, y: -y[0],
        leader_rows=lambda u, y: [-y[0]],
        follower_rows=lambda u, y: [3 * u[0] + y[0] - 15, u[0] + y[0] - 7, u[0] + 3 * y[0] - 15],
        leader_box=cube(1, 0),
        follower_box=cube(1),
        optimum=22.5,
        at=[4.5],
        search_box=cube(1, 0, 5),
    ),
    # The replies fill a ray.
    Bilevel(
        name="lampariello_sagratella",
        source="Lampariello and Sagratella (2017), example 3.3",
        leader_cost=lambda u, y: u[0] ** 2 + (y[0] + y[1]) ** 2,
        follower_cost=lambda u, y: y[0],
        follower_rows=lambda u, y: [1 - u[0] - y[0] - y[1]],
        leader_box=cube(1, 0.5),
        follower_box=cube(2, 0),
        optimum=0.5,
        at=[0.5],
        search_box=cube(1, 0.5, 3),
    ),
]

QUADRATIC_FOLLOWER = [
    # The published 5, at (25, 30), is only a local optimum. The cost is 0 at (0, 30) too.
    Bilevel(
        name="aiyoshi_shimizu",
        source="Aiyoshi and Shimizu (1984), example 2",
        leader_cost=lambda u, y: 2 * u.sum() - 3 * y.sum() - 60,
        follower_cost=lambda u, y: squares(y - u + 20),
        leader_rows=lambda u, y: [u[0] + u[1] + y[0] - 2 * y[1] - 40],
        follower_rows=lambda u, y: [2 * y[0] - u[0] + 10, 2 * y[1] - u[1] + 10],
        leader_box=cube(2, 0, 50),
        follower_box=cube(2, -10, 20),
        optimum=0.0,
        at=[0.0, 0.0],
        search_box=cube(2, 0, 50),
    ),
    # At the optimum both bounds hold with a multiplier of 0.
    Bilevel(
        name="hatz",
        source="Hatz, Leyffer, Schlöder and Bock (2013)",
        leader_cost=lambda u, y: 2 * y[0] + y[1] - u[0],
        follower_cost=lambda u, y: (u[0] - y[0]) ** 2 + y[1] ** 2,
        leader_box=cube(1),
        follower_box=cube(2, 0),
        optimum=0.0,
        at=[0.0],
        search_box=cube(1, -5, 5),
    ),
    # The follower has one feasible point at the optimum. There is a local one of 25 at u = 5.
    Bilevel(
        name="bard_1988_1",
        source="Bard (1988), example 1",
        leader_cost=lambda u, y: (u[0] - 5) ** 2 + (2 * y[0] + 1) ** 2,
        follower_cost=lambda u, y: (y[0] - 1) ** 2 - 1.5 * u[0] * y[0],
        follower_rows=lambda u, y: [3 - 3 * u[0] + y[0], u[0] - y[0] / 2 - 4, u[0] + y[0] - 7],
        leader_box=cube(1, 0),
        follower_box=cube(1, 0),
        optimum=17.0,
        at=[1.0],
        search_box=cube(1, 0, 6),
    ),
    # Published as -12.68.
    Bilevel(
        name="bard_1988_3",
        source="Bard (1988), example 3",
        leader_cost=lambda u, y: -(u[0] ** 2) - 3 * u[1] - 4 * y[0] + y[1] ** 2,
        follower_cost=lambda u, y: 2 * u[0] ** 2 + y[0] ** 2 - 5 * y[1],
        leader_rows=lambda u, y: [u[0] ** 2 + 2 * u[1] - 4],
        follower_rows=lambda u, y: [
            2 * u[0] - squares(u) + 2 * y[0] - y[1] - 3,
            4 - u[1] - 3 * y[0] + 4 * y[1],
        ],
        leader_box=cube(2, 0),
        follower_box=cube(2, 0),
        optimum=-12.6787109375,
        at=[0.0, 2.0],
        search_box=cube(2, 0, 2),
    ),
    Bilevel(
        name="shimizu_aiyoshi_1",
        source="Shimizu and Aiyoshi (1981), example 1",
        leader_cost=lambda u, y: u[0] ** 2 + (y[0] - 10) ** 2,
        follower_cost=lambda u, y: (u[0] + 2 * y[0] - 30) ** 2,
        leader_rows=lambda u, y: [y[0] - u[0]],
        follower_rows=lambda u, y: [u[0] + y[0] - 20],
        leader_box=cube(1, 0, 15),
        follower_box=cube(1, 0, 20),
        optimum=100.0,
        at=[10.0],
        search_box=cube(1, 0, 15),
    ),
    Bilevel(
        name="shimizu_aiyoshi_2",
        source="Shimizu and Aiyoshi (1981), example 2",
        leader_cost=lambda u, y: (u[0] - 30) ** 2 + (u[1] - 20) ** 2 - 20 * y[0] + 20 * y[1],
        follower_cost=lambda u, y: squares(u - y),
        leader_rows=lambda u, y: [30 - u[0] - 2 * u[1], u[0] + u[1] - 25],
        leader_box=([-inf, -inf], [inf, 15.0]),
        follower_box=cube(2, 0, 10),
        optimum=225.0,
        at=[20.0, 5.0],
        search_box=([0.0, 5.0], [20.0, 15.0]),
    ),
    # There are local optima at u = 3 and u = 4.4.
    Bilevel(
        name="clark_westerberg",
        source="Clark and Westerberg (1990)",
        leader_cost=lambda u, y: (u[0] - 3) ** 2 + (y[0] - 2) ** 2,
        follower_cost=lambda u, y: (y[0] - 5) ** 2,
        follower_rows=lambda u, y: [y[0] - 2 * u[0] - 1, u[0] - 2 * y[0] + 2, u[0] + 2 * y[0] - 14],
        leader_box=cube(1, 0, 8),
        follower_box=cube(1),
        optimum=5.0,
        at=[1.0],
        search_box=cube(1, 0, 8),
    ),
    Bilevel(
        name="de_silva",
        source="De Silva (1978)",
        leader_cost=lambda u, y: squares(u - 1) + squares(y) - 2,
        follower_cost=lambda u, y: squares(y - u),
        leader_box=cube(2),
        follower_box=cube(2, 0.5, 1.5),
        optimum=-1.0,
        at=[0.5, 0.5],
        search_box=cube(2, -1, 3),
    ),
    # BOLIB gives -2.1962, which is the cost at u = √3/2 and is not optimal.
    Bilevel(
        name="falk_liu",
        source="Falk and Liu (1995)",
        leader_cost=lambda u, y: squares(u - 1.5) + squares(y) - 4.5,
        follower_cost=lambda u, y: squares(y - u),
        leader_box=cube(2),
        follower_box=cube(2, 0.5, 1.5),
        optimum=-2.25,
        at=[0.75, 0.75],
        search_box=cube(2, -1, 3),
    ),
    Bilevel(
        name="henderson_quandt",
        source="Henderson and Quandt (1958)",
        leader_cost=lambda u, y: ((u[0] + y[0]) / 2 - 95) * u[0],
        follower_cost=lambda u, y: (y[0] + u[0] / 2 - 100) * y[0],
        leader_box=cube(1, 0, 200),
        follower_box=cube(1, 0),
        optimum=-9800 / 3,
        at=[280 / 3],
        search_box=cube(1, 0, 200),
    ),
    Bilevel(
        name="muu_quy",
        source="Muu and Quy (2003), example 1",
        leader_cost=lambda u, y: u[0] ** 2 - 4 * u[0] + squares(y),
        follower_cost=lambda u, y: (
            y[0] ** 2 + y[1] ** 2 / 2 + y[0] * y[1] + (1 - 3 * u[0]) * y[0] + (1 + u[0]) * y[1]
        ),
        follower_rows=lambda u, y: [2 * y[0] + y[1] - 2 * u[0] - 1],
        leader_box=cube(1, 0, 2),
        follower_box=cube(2, 0),
        optimum=-27 / 13,
        at=[11 / 13],
        search_box=cube(1, 0, 2),
    ),
    # Published as -8.92.
    Bilevel(
        name="outrata_1990",
        source="Outrata (1990), example 1, first set of data",
        leader_cost=lambda u, y: squares(u) / 10 + ((y[0] - 3) ** 2 + (y[1] - 4) ** 2) / 2 - 12.5,
        follower_cost=lambda u, y: (y[0] ** 2 - 4 * y[0] * y[1] + 5 * y[1] ** 2) / 2 - u @ y,
        follower_rows=lambda u, y: [y[1] - 0.333 * y[0] - 2, y[0] - 0.333 * y[1] - 2],
        leader_box=cube(2),
        follower_box=cube(2, 0),
        optimum=-8.91720296,
        at=[1.0315665, 3.0977972],
        search_box=cube(2, -10, 10),
    ),
    Bilevel(
        name="calamai_vicente",
        source="Calamai and Vicente (1994)",
        leader_cost=lambda u, y: (squares(u - 1) + squares(y)) / 2,
        follower_cost=lambda u, y: squares(y) / 2 - u[:2] @ y,
        follower_rows=lambda u, y: [
            *(u[:2] - y - 1),
            *(1 - u[:2] - y),
            u[0] + y[0] - 1.5,
            u[1] + y[1] - 3,
        ],
        leader_box=cube(4),
        follower_box=cube(2),
        optimum=0.3125,
        at=[1.25, 0.5, 1.0, 1.0],
        search_box=cube(4, 0, 2),
    ),
    # The published -1.2091 is a little short of the optimum.
    Bilevel(
        name="sinha_malo_deb",
        source="Sinha, Malo and Deb (2014), TP6",
        leader_cost=lambda u, y: (u[0] - 1) ** 2 - 2 * u[0] + 2 * y[0],
        follower_cost=lambda u, y: (2 * y[0] - 4) ** 2 + (2 * y[1] - 1) ** 2 + u[0] * y[0],
        follower_rows=lambda u, y: [
            4 * u[0] + 5 * y[0] + 4 * y[1] - 12,
            4 - 4 * u[0] - 5 * y[0] + 4 * y[1],
            4 * u[0] - 4 * y[0] + 5 * y[1] - 4,
            4 * y[0] + 5 * y[1] - 4 * u[0] - 4,
        ],
        leader_box=cube(1, 0),
        follower_box=cube(2, 0),
        optimum=-98 / 81,
        at=[17 / 9],
        search_box=cube(1, 0, 3),
    ),
]

NONLINEAR_FOLLOWER = [
    # There is a local optimum of 2304 at u = 7.2, where the follower's cost has no curvature.
    Bilevel(
        name="gumus_floudas",
        source="Gümüş and Floudas (2001), example 1",
        leader_cost=lambda u, y: 16 * u[0] ** 2 + 9 * y[0] ** 2,
        follower_cost=lambda u, y: (u[0] + y[0] - 20) ** 4,
        leader_rows=lambda u, y: [y[0] - 4 * u[0]],
        follower_rows=lambda u, y: [4 * u[0] + y[0] - 50],
        leader_box=cube(1, 0, 12.5),
        follower_box=cube(1, 0, 50),
        optimum=2250.0,
        at=[11.25],
        search_box=cube(1, 0, 12.5),
    ),
    Bilevel(
        name="colson_3",
        source="Colson (2002), BIPA3",
        leader_cost=lambda u, y: (u[0] - 5) ** 4 + (2 * y[0] + 1) ** 4,
        follower_cost=lambda u, y: (
            torch.exp(y[0] - u[0]) + (u[0] + y[0]) ** 2 + 2 * u[0] + 6 * y[0]
        ),
        leader_rows=lambda u, y: [u[0] + y[0] - 4],
        follower_rows=lambda u, y: [y[0] - u[0] - 2],
        leader_box=cube(1, 0),
        follower_box=cube(1, 0),
        optimum=2.0,
        at=[4.0],
        search_box=cube(1, 0, 4),
    ),
    # Published as 2.75.
    Bilevel(
        name="colson_5",
        source="Colson (2002), BIPA5",
        leader_cost=lambda u, y: (u[0] - y[1]) ** 4 + (y[0] - 1) ** 2 + (y[0] - y[1]) ** 2,
        follower_cost=lambda u, y: (
            2 * u[0] + torch.exp(y[0]) + y[0] ** 2 + 4 * y[0] + 2 * y[1] ** 2 - 6 * y[1]
        ),
        follower_rows=lambda u, y: [
            6 * u[0] + y[0] ** 2 + torch.exp(y[1]) - 15,
            5 * u[0] + y[0] ** 4 - y[1] - 25,
        ],
        leader_box=cube(1, 0),
        follower_box=([0.0, 0.0], [4.0, 2.0]),
        optimum=2.74976764,
        at=[1.9405291],
        search_box=cube(1, 0, 2.5),
    ),
    # Published as 3.208.
    Bilevel(
        name="outrata_1994",
        source="Outrata (1994), example 3.1",
        leader_cost=lambda u, y: ((y[0] - 3) ** 2 + (y[1] - 4) ** 2) / 2,
        follower_cost=lambda u, y: (
            (1 + u[0] / 5) * y[0] ** 2 / 2
            + (1 + u[0] / 10) * y[1] ** 2 / 2
            - (3 + 1.333 * u[0]) * y[0]
            - u[0] * y[1]
        ),
        follower_rows=lambda u, y: [
            y[1] - 0.333 * y[0] + u[0] / 10 - 1,
            squares(y) - u[0] / 10 - 9,
        ],
        leader_box=cube(1, 0, 10),
        follower_box=cube(2, 0),
        optimum=3.20770002,
        at=[4.0604064],
        search_box=cube(1, 0, 10),
    ),
    Bilevel(
        name="floudas_zlobec",
        source="Floudas and Zlobec (1998)",
        leader_cost=lambda u, y: u[0] ** 3 * y[0] + y[1],
        follower_cost=lambda u, y: -y[1],
        follower_rows=lambda u, y: [u[0] * y[0] - 10, y[0] ** 2 + u[0] * y[1] - 1],
        leader_box=cube(1, 0, 1),
        follower_box=([-1.0, 0.0], [1.0, 100.0]),
        optimum=1.0,
        at=[1.0],
        search_box=cube(1, 0, 1),
    ),
]

PROBLEMS = [*LINEAR, *LINEAR_FOLLOWER, *QUADRATIC_FOLLOWER, *NONLINEAR_FOLLOWER]
