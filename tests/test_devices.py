"""What can be checked of the GPU path without a GPU, and the real thing where there is one."""

from contextlib import nullcontext
from unittest import mock

import games
import pytest
import torch
from support import close
from test_compile import every_set
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchvi as vi
from torchvi._methods.base import Budget
from torchvi._methods.descent import Descent
from torchvi._methods.repeater import Repeater
from torchvi._methods.stochastic.scheduled import Scheduled
from torchvi._methods.stochastic.training import Training
from torchvi._runtime.compile.cuda_graph import ReplayedLoop, capture
from torchvi._sampled.problem import Problem
from torchvi.optim._schedules import Harmonic
from torchvi.problems import capacity_market, cournot, gan, river_basin


def joint():
    return vi.Game(games.quadratic().players, joint=vi.Polyhedron([[1, 1]], [1]))


GAMES = [cournot.game, joint, river_basin.game, lambda: every_set(1.0)]
ACCELERATORS = [
    pytest.param(name, marks=pytest.mark.skipif(not present, reason=f"no {name} device"))
    for name, present in (("cuda", torch.cuda.is_available()), ("mps", torch.mps.is_available()))
]


class Watch(TorchDispatchMode):
    """Notes operations that an accelerator would refuse, or would have to wait for."""

    def __init__(self):
        super().__init__()
        self.faults = set()

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        given = [t for t in tree_leaves((args, kwargs)) if isinstance(t, torch.Tensor)]
        if len({t.device for t in given if t.ndim or not t.is_cpu}) > 1:
            self.faults.add("mixed devices")
            return given[0]
        if {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape} & set(operator.tags):
            self.faults.add("host read")
        result = operator(*args, **(kwargs or {}))
        if any(getattr(t, "dtype", None) == torch.float64 for t in tree_leaves(result)):
            self.faults.add("float64")
        return result


def faults_of_steps(game, device):
    torch.set_default_dtype(torch.float32)
    problem = Problem(game, torch.empty(0, device=device), runs=3, smoothing=vi.MSR(0.01))
    repeater, ratios = Repeater(problem, False), torch.ones_like(problem.start)
    paper = Scheduled(problem, Budget(), None, repeater, [Harmonic(1.0)], ratios)
    descent = Descent(problem, repeater, None)

    def steps():
        paper._load_block()
        paper._take_steps(0, 1)
        descent.pool, state = problem.draw(4, "pool"), (descent.x, descent.value, descent.gain)
        descent._repeat(descent._extragradient, state, (descent.step, descent.length), 1)

    steps()  # copies the constants to the device
    with Watch() as watch:
        steps()
    return watch.faults


@pytest.mark.parametrize("build", GAMES)
def test_steps_stay_on_the_device(build):
    assert faults_of_steps(build(), "meta") == set()


@pytest.mark.parametrize("by_values", [False, True])
@pytest.mark.parametrize("device", ["meta", "cpu"])
def test_a_networks_steps_stay_on_the_device(by_values, device):
    torch.set_default_dtype(torch.float32)
    like = torch.empty(0, device=device)
    problem = Problem(gan.game(width=4), like, batch=4, by_values=by_values)
    training = Training(problem, Budget(), None)
    for watching in (nullcontext(), watch := Watch()):
        with watching:
            training._load_block()
            training._take_steps(0, 1)
    assert watch.faults == set()


@pytest.mark.parametrize("build", [cournot.game, river_basin.game])
def test_steps_read_nothing_and_keep_to_float32(build):
    assert faults_of_steps(build(), "cpu") == set()


def kinked():
    return games.solo(lambda a: (a - 1).abs().sum() + a.square().sum() / 8, vi.Ball(1), shape=3)


def with_fees():
    def cost(a):
        return ((a - 2).square() + (a > 0) * a.new_tensor([1.0, 9, 1])).sum()

    return games.solo(cost, vi.Box(0, 5), shape=3, shared=lambda x: x["a"].sum() - 3)


CORE_GAMES = [cournot.game, joint, river_basin.game, games.newsvendor, kinked, with_fees]


@pytest.mark.parametrize("build", CORE_GAMES)
def test_auto_makes_no_tensor_on_another_device(build):
    game, options = build(), {"device": "cpu", "tol": 0.05}
    with torch.device("meta"):
        found = vi.solve(game, **options)
    assert torch.equal(games.flat(found.x), games.flat(vi.solve(game, **options).x))


@pytest.mark.parametrize("build", CORE_GAMES)
def test_auto_where_there_is_no_float64(build, monkeypatch):
    options = {"dtype": torch.float32, "samples": 1000}
    expected = vi.solve(build(), **options)
    monkeypatch.setattr("torchvi._mcp.unknowns.widest", lambda like: like)
    found = vi.solve(build(), **options)
    assert found.status == expected.status
    close(games.flat(found.x), games.flat(expected.x), 2e-3)


@pytest.mark.parametrize(
    ("fault", "planted"),
    [
        ("mixed devices", lambda: torch.ones(2, device="meta") + torch.ones(2)),
        ("host read", lambda: bool(torch.ones(2).sum() > 0)),
        ("float64", lambda: torch.ones(2).double()),
    ],
)
def test_each_check_fires(fault, planted):
    torch.set_default_dtype(torch.float32)
    with Watch() as watch:
        planted()
    assert watch.faults == {fault}


def test_a_fault_planted_in_a_cost_is_seen():
    game = vi.Game({"a": vi.Player(lambda x, xi: x["a"].double() ** 2)})
    assert faults_of_steps(game, "meta") == {"float64"}


def test_a_replayed_loop_keeps_its_index_in_a_buffer_and_clones_its_outputs():
    def body(index, total, stream):
        return index + 1, total + stream.index_select(0, index[None])[0]

    tensors = torch.zeros(()), torch.arange(10.0)
    loop = ReplayedLoop(body, (torch.tensor(0), *tensors), carried=1)
    assert [loop(tensors, 2, 3), loop(tensors, 0, 2)] == [(9,), (1,)]


def test_a_graph_is_captured_on_a_stream_of_its_own_device(monkeypatch):
    cuda, second = mock.MagicMock(), torch.device("cuda", 1)
    for name in ("device", "Stream", "stream", "current_stream", "CUDAGraph", "graph"):
        monkeypatch.setattr(torch.cuda, name, getattr(cuda, name))
    capture(lambda: None, second)
    cuda.device.assert_called_once_with(second)
    cuda.Stream.assert_called_once_with(second)
    cuda.graph.assert_called_once_with(cuda.CUDAGraph.return_value, stream=cuda.Stream.return_value)


@pytest.mark.parametrize("device", ACCELERATORS)
@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("method", ["auto", "dasa"])
def test_on_a_real_accelerator(device, compiled, method, tmp_path):
    options = {"device": device, "dtype": torch.float32, "compile": compiled, "logdir": tmp_path}
    vi.solve(cournot.game(), method, samples=2000, smoothing=vi.MCR(0.01), **options)
    result = vi.solve(
        cournot.game(), method, samples=4000, smoothing=vi.MCR(0.01), resume=True, **options
    )
    assert result.x["firms"].device.type == device
    close(games.flat(result.x).cpu(), games.paper_equilibrium("cournot", 1)[0], 0.15)


@pytest.mark.parametrize("market", ["competitive", "averse"])
def test_blocks_over_scenarios_ignore_the_default_device(market):
    game = capacity_market.game(market, days=3)
    with torch.device("meta"):
        assert vi.solve(game, device="cpu", runs=2).status == "converged"
