"""Each analysis of a graph, against autograd's dense Jacobian on seeded random programs."""

import numpy as np
import programs
import pytest
import torch
from programs import AFFINE, KINKED, SIDE, SMOOTH, gradient_of, point, program
from support import close
from torch.autograd.functional import jacobian
from torch.nn import functional

from torchvi._graph.chains import Output
from torchvi._graph.convexity import Proof
from torchvi._graph.fidelity import agrees
from torchvi._graph.intervals import Interval
from torchvi._graph.kinks import with_primitives
from torchvi._graph.lifting import Lifted
from torchvi._graph.program import Unreadable
from torchvi._graph.ranges import Ranges
from torchvi._graph.reading import read
from torchvi._graph.sparsity import SparseJacobian
from torchvi._graph.structure import Input, Source, Treatment, analyse
from torchvi._graph.tracing import trace

EVERY = AFFINE + SMOOTH + KINKED
SEEDS = range(4)
EACH = 15


def sparse_jacobian(function, inputs):
    graph = trace(function, inputs)
    return SparseJacobian(graph, read(graph, inputs), torch.empty(0))


def dense(plan, inputs):
    """For a batch of points, with the sums eliminated."""
    count = len(inputs[0])
    whole = torch.from_numpy(plan.constant.toarray()).repeat(count, 1, 1)
    whole[:, plan.varying.row, plan.varying.column] += plan.values(
        inputs, [0] * len(inputs), count
    ).T
    rows, size = whole.shape[1] - plan.sums, plan.size
    through = torch.linalg.solve(whole[:, rows:, size:], whole[:, rows:, :size])
    return whole[:, :rows, :size] - whole[:, :rows, size:] @ through


def by_autograd(function, inputs):
    return torch.stack(
        [
            jacobian(lambda x, rest=rest: function(x, *rest)[0], x)
            for x, *rest in zip(*inputs, strict=True)
        ]
    )


def seeds_of(group):
    return range(group * EACH, (group + 1) * EACH)


@pytest.mark.parametrize("group", SEEDS)
def test_the_sparse_jacobian_is_autograds(group):
    for seed in seeds_of(group):
        function = program(seed, EVERY)
        plan, inputs = sparse_jacobian(function, point(0)), point(seed + 1, 3)
        close(dense(plan, inputs), by_autograd(function, inputs), 1e-9)


@pytest.mark.parametrize("group", SEEDS)
def test_so_is_that_of_a_gradient(group):
    weights = torch.arange(1.0, SIDE + 1).sin()
    for seed in seeds_of(group):
        function = program(seed, EVERY, 3)
        plan = sparse_jacobian(gradient_of(trace(function, point(0))), point(0))
        inputs = point(seed + 1, 2)
        for found, x, data in zip(dense(plan, inputs), *inputs, strict=True):
            cost = lambda x, f=function, data=data: f(x, data)[0] @ weights  # noqa: E731
            close(found, torch.autograd.functional.hessian(cost, x), 1e-8)


@pytest.mark.parametrize("group", SEEDS)
def test_an_affine_program_is_a_constant_matrix_with_no_entry_to_spare(group):
    for seed in seeds_of(group):
        function = program(seed, AFFINE, 5)
        plan = sparse_jacobian(function, point(0))
        assert len(plan.varying.row) == 0
        truth = by_autograd(function, point(1, 1))[0].numpy()
        assert np.array_equal(abs(plan.constant.toarray()) > 1e-14, abs(truth) > 1e-14)


def test_an_entry_that_is_zero_where_the_graph_is_traced():
    def function(x):
        return [x + (x.roll(7) - 50).relu() ** 2]

    plan, far = sparse_jacobian(function, [torch.zeros(40)]), [torch.full((1, 40), 51.0)]
    assert len(plan.varying.row) == 40
    close(dense(plan, far), by_autograd(function, far), 1e-12)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: [x * x.sum().tanh()],
        lambda x: [(x.view(30, 20).sum(0) + x.view(30, 20).square().sum(1)[:, None]).flatten()],
        lambda x: [x.cumsum(0)],
        lambda x: [x.view(2, 300).flip(1).cumsum(1).sin().flatten()],
        lambda x: [x.new_zeros(4).index_add(0, torch.arange(600) % 4, x)[torch.arange(600) % 3]],
    ],
)
def test_wide_sums_keep_the_matrix_sparse(function):
    plan, inputs = sparse_jacobian(function, [torch.ones(600)]), [torch.randn(1, 600)]
    assert plan.sums and plan.constant.nnz + len(plan.varying.row) < 14 * 600
    close(dense(plan, inputs), by_autograd(function, inputs), 1e-9)


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr])
def test_a_sparse_matrix_keeps_its_pattern(layout):
    matrix = torch.eye(SIDE) + 2 * torch.eye(SIDE).roll(1, 0)
    sparse = matrix.to_sparse(layout=layout)
    for function in (lambda x: [sparse @ x], lambda x: [torch.sparse.mm(sparse, x[:, None])[:, 0]]):
        assert np.array_equal(
            sparse_jacobian(function, [torch.ones(SIDE)]).constant.toarray(), matrix
        )


@pytest.mark.parametrize(
    "function",
    [
        lambda x, w: functional.conv1d(x.view(1, 1, -1), w[:3].view(1, 1, 3)),
        lambda x, w: functional.conv1d(x.view(4, -1), w[:12].view(2, 2, 3), w[:2], 2, 3, 2, 2),
        lambda x, w: functional.conv2d(x.view(2, 1, 6, 8), w.view(3, 1, 3, 2), padding=(1, 0)),
        lambda x, w: functional.avg_pool1d(x[None], 8, 1),
        lambda x, w: functional.avg_pool2d(x.view(1, 8, 12), 3, padding=1),
    ],
)
def test_windows_keep_their_band(function):
    torch.manual_seed(0)
    x, weights = torch.randn(96), torch.randn(18)

    def cost(x):
        return [function(x, weights).square().sum()[None]]

    rewritten = with_primitives(trace(cost, [x]))

    def gradient(x):
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            return list(torch.autograd.grad(rewritten(x)[0].sum(), x))

    plan = sparse_jacobian(gradient, [x])
    expected = torch.autograd.functional.hessian(lambda x: cost(x)[0].sum(), x)
    close(rewritten(x)[0], cost(x)[0], 1e-10)
    close(plan.constant.toarray(), expected, 1e-10)
    assert plan.constant.nnz == expected.count_nonzero()


def test_an_operation_without_a_rule_spoils_only_its_own_entries():
    def function(x):
        return [torch.cat([torch.linalg.inv(x[:4].view(2, 2)).flatten(), 3 * x[4:]])]

    plan = sparse_jacobian(function, [torch.rand(50)])
    assert (len(plan.varying.row), plan.constant.nnz) == (16, 46)


@pytest.mark.parametrize("group", SEEDS)
def test_the_primitives_compute_what_torch_does(group):
    for seed in seeds_of(group):
        function = program(seed, KINKED + SMOOTH)
        assert agrees(with_primitives(trace(function, point(0))), function, point(seed + 1))


def box(seed):
    """Ranges for the inputs, and points within them."""
    centres = point(seed)
    ranges = [Interval(centre.numpy() - 1, centre.numpy() + 1) for centre in centres]
    moves = point(seed + 1, 12)
    return ranges, [centre + move.sin() for centre, move in zip(centres, moves, strict=True)]


@pytest.mark.parametrize("group", SEEDS)
def test_ranges_hold_the_values(group):
    for seed in seeds_of(group):
        function, (limits, points) = program(seed, EVERY), box(seed)
        expressions = read(with_primitives(trace(function, point(0))), point(0))
        ranges = Ranges(expressions, limits)
        with np.errstate(all="ignore"):
            list(ranges.sweep())
            low, high = ranges.of(expressions.outputs[0])
        values = torch.stack([function(*each)[0] for each in zip(*points, strict=True)]).numpy()
        assert (values >= low - 1e-9).all() and (values <= high + 1e-9).all()


@pytest.mark.parametrize("group", SEEDS)
def test_what_is_proved_convex_lies_above_its_tangents(group):
    curved = 0
    for seed in range(group * 3 * EACH, (group + 1) * 3 * EACH):
        function, (limits, (xs, data)) = program(seed, EVERY, 1 + seed % 3), box(seed)
        expressions = read(with_primitives(trace(function, point(0))), point(0))
        convex, concave = Proof(expressions, limits).curvature(expressions.outputs[0])
        values = torch.stack([function(x, data[0])[0] for x in xs])
        slopes = by_autograd(function, [xs[:3], data[:1].expand(3, -1)])
        above = values - values[:3, None] - (xs - xs[:3, None]) @ slopes.mT
        assert (above[..., convex] > -1e-9).all() and (above[..., concave] < 1e-9).all()
        curved += (convex != concave).any()
    assert curved >= 8


def structure_of(cost, size=3, low=-np.inf, constraint=None):
    def function(own, others):
        return [cost(own, others), *([constraint(own)] if constraint else [])]

    example = torch.linspace(0.3, 0.9, size)
    bounds = Interval(np.array(low), np.array(np.inf))
    inputs = [Input(example, bounds, Source.OWN), Input(example, bounds, Source.RIVALS)]
    graph = with_primitives(trace(function, [example] * 2))
    outputs = [Output(False, False), Output(False, True)][: len(graph.outputs)]
    return graph, analyse(graph, inputs, outputs, costs=1)


ROOT = torch.tensor([[1.0, 2, -1], [0, 3, 2]], dtype=torch.float64)


@pytest.mark.parametrize(
    ("cost", "is_convex"),
    [
        (lambda x, y: x @ (ROOT.T @ ROOT) @ x + y.sin() @ x, True),
        (lambda x, y: x @ (ROOT.T @ ROOT - 1e-6 * torch.eye(3)) @ x, False),
        (lambda x, y: x[0] ** 2 + x[1] ** 2 - 2 * x[0] * x[1], True),
        (lambda x, y: x[0] ** 2 + x[1] ** 2 - 2.1 * x[0] * x[1], False),
        (lambda x, y: ((x + y.sum() - y) ** 1.1 * x).sum(), True),
        (lambda x, y: (x * x.log()).sum() - x.sqrt().sum() + (1 / x).sum(), True),
        (lambda x, y: (x * x.log()).sum() * (y[0] - 1), False),
        (lambda x, y: (x.sum() - 9) * x.sum() + x.logsumexp(0), True),
        (lambda x, y: (x - y).norm() ** 2 + (x - 1).abs().max().exp(), True),
        (lambda x, y: x.clamp(max=1).sum(), False),
        (lambda x, y: (x * (x > 1)).sum(), False),
    ],
)
def test_proofs_on_the_positive_orthant(cost, is_convex):
    assert structure_of(cost, low=0.0)[1].is_convex == [is_convex]


@pytest.mark.parametrize("group", SEEDS)
def test_a_map_that_is_called_affine_has_one_jacobian(group):
    called = 0
    for seed in seeds_of(group):
        function = program(seed, AFFINE + SMOOTH[:3], 3)

        def cost(own, others, function=function):
            return function(own, others[:SIDE])[0].sum()

        def slope(x, cost=cost):
            return torch.func.grad(cost)(x, x)

        if structure_of(cost, 2 * SIDE)[1].is_affine:
            first, second = (torch.func.jacrev(slope)(x) for x in point(seed, 2)[0])
            close(first, second, 1e-12)
            called += 1
    assert called >= 8


@pytest.mark.parametrize(
    ("cost", "treatments", "is_affine"),
    [
        (lambda x, y: x.abs().sum(), ["WEIGHTS"], True),
        (lambda x, y: (x - 1).abs().max(), ["EPIGRAPH", "WEIGHTS"], True),
        (lambda x, y: (1 - x).relu().square().sum(), ["EPIGRAPH"], True),
        (lambda x, y: x.abs().clamp(max=1).sum(), ["WEIGHTS", "WEIGHTS"], False),
        (lambda x, y: x.clamp(min=1e-9).log().sum(), ["SPARE"], False),
        (lambda x, y: x.square().clamp(min=0).sum(), ["PIECE"], True),
        (lambda x, y: x @ y.abs(), [], False),
    ],
)
def test_each_kink_gets_its_treatment(cost, treatments, is_affine):
    structure = structure_of(cost)[1]
    assert [kink.treatment.name for kink in structure.kinks] == treatments
    assert structure.is_affine == is_affine


def test_a_total_of_many_is_known_to_be_positive():
    def cost(own, others):
        return ((own + (others.sum() - others)).clamp(min=0) ** 1.1 * own).sum()

    structure = structure_of(cost, 500, low=0.0)[1]
    assert [kink.treatment for kink in structure.kinks] == [Treatment.PIECE]
    assert structure.is_convex == [True]


@pytest.mark.parametrize("group", SEEDS)
def test_a_lifted_program_reproduces_its_kinks(group):
    for seed in seeds_of(group):
        function = program(seed, KINKED + AFFINE[:4], 3)

        def cost(own, others, function=function):
            return function(own, others[:SIDE])[0].sum()

        graph, structure = structure_of(cost, 2 * SIDE, constraint=lambda x: x[:2].abs().max() - 1)
        lifted, inputs = Lifted(graph, structure.kinks, torch.empty(0)), [point(seed)[0]] * 2
        found = lifted(inputs, lifted.start(inputs, central=False), torch.empty(0))
        close(torch.stack(found.outputs), torch.stack(graph(*inputs)), 1e-12)


def test_a_custom_backward_does_not_pass_for_its_forward():
    class Reversed(torch.autograd.Function):
        forward = staticmethod(lambda ctx, x: 1 * x)
        backward = staticmethod(lambda ctx, gradient: -gradient)

    def function(x, data):
        return [Reversed.apply(x[:SIDE] ** 2)]

    assert not agrees(trace(function, point(0)), function, point(1))
    hessian = dense(sparse_jacobian(gradient_of(function), point(0)), point(1, 1))[0]
    close(hessian.diagonal()[:SIDE], -2 * torch.arange(1.0, SIDE + 1).sin(), 1e-12)


def test_code_that_may_branch_is_traced_only_if_it_does_not():
    with pytest.raises(Unreadable):
        trace(lambda x: [x if x.sum() > 0 else -x], [torch.ones(programs.SIDE)], may_branch=True)
