"""What torchvi takes for granted of its libraries: their switches, errors and private names."""

import ast
import itertools
import math
import subprocess
import sys
from functools import partial

import games
import pytest
import torch
from support import ROOT, close
from torch import backends
from torch.fx.experimental import proxy_tensor

import torchvi as vi
from torchvi._cli.main import main
from torchvi._graph.tracing import trace
from torchvi._runtime import introspection, limits
from torchvi._runtime.precision import full_precision

LAYERS = [
    *(backends.cuda.matmul, backends.cudnn.conv, backends.cudnn.rnn),
    *(backends.mkldnn.matmul, backends.mkldnn.conv, backends.mkldnn.rnn),
]
OLDER = [
    torch.get_float32_matmul_precision,
    lambda: backends.cuda.matmul.allow_tf32,
    lambda: backends.cudnn.allow_tf32,
]
CHOICES = [
    *(partial(torch.set_float32_matmul_precision, level) for level in ("high", "medium")),
    partial(setattr, backends.cuda.matmul, "allow_tf32", True),
    partial(setattr, backends.cudnn, "allow_tf32", False),
    partial(backends.mkldnn.set_flags, None, None, None, "bf16"),
    *(
        partial(setattr, part, "fp32_precision", precision)
        for part in (backends, backends.cudnn, *LAYERS[:2], LAYERS[4])
        for precision in ("tf32", "ieee")
    ),
]


def reset_switches():
    torch.set_float32_matmul_precision("highest")
    for part in (backends, backends.cudnn, *LAYERS):
        part.fp32_precision = "none"
    backends.mkldnn.set_flags(None, None, None, "none")
    backends.cudnn.allow_tf32 = True


@pytest.fixture
def switches():
    yield
    reset_switches()


def older_switches():
    found = []
    for read in OLDER:
        try:
            found.append(read())
        except RuntimeError:
            found.append("raises")
    return found


def all_switches():
    """What they show now, and as their parents change, which tells what is inherited."""
    shown = []
    parents = [backends.set_flags, partial(setattr, backends.cudnn, "fp32_precision")]
    parents.append(partial(backends.mkldnn.set_flags, None, None, None))
    for assign, precision in [(str, ""), *itertools.product(parents, ("ieee", "tf32"))]:
        assign(precision)
        shown.append([part.fp32_precision for part in (backends, *LAYERS)] + older_switches())
    return shown


def choose(mix):
    reset_switches()
    for choice in mix:
        choice()


def test_any_mix_of_switches_gives_full_precision_and_comes_back(switches):
    for mix in itertools.product(CHOICES, repeat=3):
        choose(mix)
        expected = all_switches()
        choose(mix)
        before = older_switches()
        with full_precision:
            assert {part.fp32_precision for part in LAYERS} <= {"ieee", "none"}, mix
            pairs = zip(before, older_switches(), strict=True)
            assert all(now != "raises" or was == "raises" for was, now in pairs), mix
        assert all_switches() == expected, mix


def test_a_cost_may_use_the_older_switches(switches):
    def cost(a):
        with backends.cudnn.flags(enabled=False):
            return (a - 1) ** 2

    def watch(x):
        seen.append((*older_switches(), backends.cudnn.conv.fp32_precision == "tf32"))
        return 0

    seen = []
    torch.set_float32_matmul_precision("high")
    assert vi.solve(games.solo(cost), metrics={"m": watch}).status == "converged"
    assert set(seen) == {("highest", False, False, False)}
    assert older_switches() == ["high", True, True]


def test_the_last_solve_to_leave_restores_the_switches(switches):
    choose(CHOICES[:1])
    with full_precision:
        with full_precision:
            pass
        assert older_switches() == ["highest", False, False]
    assert older_switches() == ["high", True, True]


def bare(*arguments, **options):
    raise MemoryError


def too_large(*arguments, **options):
    return torch.empty(2**60, dtype=torch.uint8)


@pytest.mark.parametrize("allocate", [bare, too_large])
@pytest.mark.parametrize("call", [vi.solve, partial(vi.regret, x={"a": 0.0})])
def test_a_lack_of_memory_names_its_cause(call, allocate):
    with pytest.raises(MemoryError, match=r"(solve|responses) ran out of memory") as caught:
        call(games.solo(allocate))
    assert "player 'a'" in caught.value.__notes__[0]


@pytest.mark.parametrize(
    ("call", "allocate"),
    [
        ("torch.load", too_large),
        ("json.loads", bare),
        ("torchvi._graph.tracing._recorded", too_large),
    ],
)
def test_a_lack_of_memory_is_not_taken_for_another_fault(call, allocate, tmp_path, monkeypatch):
    solve = partial(vi.solve, games.quadratic(0), logdir=tmp_path)
    solve()
    monkeypatch.setattr(call, allocate)
    with pytest.raises(MemoryError, match="ran out of memory"):
        solve(start=tmp_path) if call == "json.loads" else solve(resume=True)


def test_free_memory_is_not_stated_where_it_is_unknown(monkeypatch):
    monkeypatch.setattr(limits, "free_bytes", lambda device: math.inf)
    with (
        pytest.raises(MemoryError, match=r"^this ran out of memory; make"),
        limits.short_of_memory("that"),
        limits.short_of_memory("this"),
    ):
        bare()


def test_the_command_line_names_a_lack_of_memory(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "large.py").write_text("raise MemoryError\n")
    assert main(["solve", "large.py"]) == 2
    assert "large.py:1: MemoryError: building the game large.py ran out" in capsys.readouterr().err
    monkeypatch.setattr("torchvi._cli.commands._options", bare)
    assert main(["solve", "duopoly"]) == 2
    assert "the command ran out of memory" in capsys.readouterr().err


def test_only_the_compiler_reaches_into_torchs_private_modules():
    found = set()
    for path in [*ROOT.glob("torchvi/**/*.py"), *ROOT.glob("problems/**/*.py")]:
        for node in ast.walk(ast.parse(path.read_text())):
            names = []
            if isinstance(node, ast.Attribute):
                names = [ast.unparse(node)] if node.attr.startswith("_") else []
            elif isinstance(node, ast.Import | ast.ImportFrom):
                names = [f"{getattr(node, 'module', '')}.{each.name}" for each in node.names]
            for parts in (name.strip(".").split(".") for name in names):
                is_private = any(p.startswith("_") and not p.endswith("__") for p in parts)
                if parts[0] == "torch" and is_private:
                    found.add(path.name)
    assert found == {"inductor.py"}


def test_without_the_compilers_private_names_a_solve_is_eager(monkeypatch):
    for name in ("build", "inductor"):
        monkeypatch.delitem(sys.modules, f"torchvi._runtime.compile.{name}", raising=False)
        monkeypatch.delattr(f"torchvi._runtime.compile.{name}", raising=False)
    monkeypatch.setitem(sys.modules, "torch._inductor.runtime.cache_dir_utils", None)
    with pytest.warns(UserWarning, match="eagerly.*cache_dir_utils"):
        result = vi.solve(games.quadratic(), "hsa", steps=30, compile=True)
    assert result.x == vi.solve(games.quadratic(), "hsa", steps=30).x


def test_a_polyhedron_projects_under_vmap_without_functorchs_test(monkeypatch):
    monkeypatch.delattr(torch._C._functorch, "is_batchedtensor")
    project = torch.vmap(torch.vmap(vi.Polyhedron([[1, 1]], [1]).project))
    close(project(torch.tensor([[[2.0, 1.0], [0.0, 0.0]]])), [[[1, 0], [0, 0]]], 1e-12)


def test_a_polyhedron_keeps_its_dtype_where_scipy_gives_up(monkeypatch):
    def giving_up(*arguments):
        raise RuntimeError("Maximum number of iterations reached.")

    monkeypatch.setattr("scipy.optimize.nnls", giving_up)
    found = vi.Polyhedron([[1, 1], [1, -1]], [1, 0]).project(torch.tensor([3.0, 1.0]).float())
    assert found.dtype == torch.float32
    close(found, [0.5, 0.5], 1e-6)


def test_an_edit_is_seen_without_a_tensors_version(monkeypatch):
    captured = torch.ones(2)
    program = trace(lambda x: [x * captured], [torch.ones(2)])
    monkeypatch.setattr(torch.Tensor, "_version", property(), raising=False)
    before = program.versions()
    assert program.versions() == before
    captured[1] = 2
    assert program.versions() != before


def test_a_graph_is_read_without_the_private_schemas(monkeypatch):
    def hiding(owner, name, *default):
        return default[0] if name == "_schema" else getattr(owner, name, *default)

    def cost(a):
        gaps = a - torch.tensor([1.0, 2.0])
        gaps *= 2
        return gaps.abs().sum()

    # Torch needs the name itself, so it is hidden from torchvi alone.
    monkeypatch.setattr(introspection, "getattr", hiding, raising=False)
    assert introspection.writes_in_place(torch.ops.aten.mul_.Tensor)
    result = vi.solve(games.solo(cost, shape=2))
    assert result.status == "converged"
    close(result.x["a"], [1, 2], 1e-12)


def test_a_graph_is_traced_without_the_private_option(monkeypatch):
    make_fx = proxy_tensor.make_fx
    monkeypatch.setattr(proxy_tensor, "make_fx", lambda function: make_fx(function))
    program = trace(lambda x: [x.view(-1) * 2], [torch.ones(1, 2)])
    close(program(torch.tensor([[1.0, 3.0]]))[0], [2, 6], 0)


def test_what_a_constraint_depends_on_is_not_read_from_strides(monkeypatch):
    vmap = torch.vmap

    def copying(*arguments, **options):
        def call(*tensors):
            found = vmap(*arguments, **options)(*tensors)
            return found.contiguous() if isinstance(found, torch.Tensor) else found

        return call

    monkeypatch.setattr(torch, "vmap", copying)
    limits = {"fixed": lambda x, xi: x["a"] - 1, "noisy": lambda x, xi: x["a"] - xi}
    player = vi.Player(lambda x, xi: (x["a"] - 5) ** 2, constraints=limits)
    duals = vi.solve(vi.Game({"a": player}, noise=vi.Scenarios([2.0, 3.0, 4.0]))).duals
    assert duals["a/fixed"].shape == () and duals["a/noisy"].shape == (3,)
    close(duals["a/fixed"], 8, 1e-8)


def test_importing_solve_does_not_wait_for_the_compiler():
    code = "import sys; from torchvi import solve, study; print('torch._dynamo' in sys.modules)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.strip() == "False"
