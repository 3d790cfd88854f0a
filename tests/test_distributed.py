"""Real processes on loopback."""

import json
import socket

import games
import pytest
import ranks
import torch
from support import close, finish, launch, logged

import torchvi as vi
from torchvi.problems import duopoly


def free_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return str(listener.getsockname()[1])


@pytest.mark.parametrize("size", [2, 3])
def test_splits_checkpoints_and_failures(size, tmp_path):
    team = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port(), "WORLD_SIZE": str(size)}
    processes = [
        launch(ranks.__file__, tmp_path, environment={**team, "RANK": str(rank)})
        for rank in range(size)
    ]
    try:
        *survivors, killed = [finish(process) for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert killed[0] == -9, killed[2]
    assert all(code == 1 and "probably killed" in errors for code, _, errors in survivors)
    for name, (split, build, options) in ranks.CASES.items():
        result = vi.Result.load(tmp_path / name)
        for rank in range(size):
            assert vi.Result.load(tmp_path / f"{name}-{rank}.json").to_json() == result.to_json()
        assert [step for step, _ in logged(tmp_path / name)["residual"]] == result.history["step"]
        x, stderr = (games.flat(part, "runs" in options) for part in (result.x, result.stderr))
        if split == "players":
            alone = vi.solve(build(), **options)
            close(x, games.flat(alone.x, "runs" in options), 1e-7)
            close(games.flat(result.costs), games.flat(alone.costs), 1e-5)
        else:
            assert ((x - x.new_tensor([35, 20])).abs() < 4 * stderr).all() and stderr.max() < 0.5
            assert len(x.unique()) == x.numel() == 2 * options.get("runs", 1)
    for name, build in ranks.STAGED.items():
        divided, alone = vi.Result.load(tmp_path / f"{name}-{size - 1}.json"), vi.solve(build())
        assert divided.status == "converged"
        torch.testing.assert_close(
            (divided.x, divided.costs), (alone.x, alone.costs), atol=1e-7, rtol=1e-9
        )
    # Distinct streams: the error is that of all 6,000 samples.
    spread = vi.Result.load(tmp_path / "samples auto").stderr["a"]
    assert spread == pytest.approx((400 / 12 / 9 / 6000) ** 0.5, rel=0.25)
    assert len({path.read_text() for path in tmp_path.glob("timed-*")}) == 1
    for rank in range(size):
        assert float((tmp_path / f"gradient-{rank}").read_text()) == pytest.approx(10 - 10 * size)
        assert (
            "steps is 100 on rank 0 and 200 on rank 1" in (tmp_path / f"unlike-{rank}").read_text()
        )
        assert "ZeroDivisionError: planted" in (tmp_path / f"error-{rank}").read_text()
    whole = vi.solve(duopoly.game(), "hsa", steps=300)
    close(games.flat(vi.Result.load(tmp_path / "raised").x), games.flat(whole.x), 1e-9)


def test_torchrun(tmp_path):
    starter = ["-m", "torch.distributed.run", "--nproc-per-node", 2, "--master-port", free_port()]
    command = ["-m", "torchvi", "solve", "oligopoly", "--split", "players", "--json"]
    code, output, errors = finish(launch(*starter, *command, cwd=tmp_path))
    assert code == 0, errors
    close(json.loads(output)["x"]["firms"], games.EXACT["oligopoly"][1], 1e-6)
    assert len(list((tmp_path / "runs").iterdir())) == 1
