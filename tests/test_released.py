"""What a release has stored opens whole and goes on, and its methods take the same steps."""

import shutil

import games
import pytest
import released
import released_2
import released_4
import released_5
import torch
from support import close

import torchvi as vi
from torchvi._noise.nested import leaves

STORED = games.DATA / "version-1"


@pytest.mark.parametrize("name", released.RUNS)
def test_a_stored_run_opens_and_goes_on(name, tmp_path):
    build, options, stored, larger = released.RUNS[name]
    folder = shutil.copytree(STORED / name, tmp_path / "run")
    assert torch.load(folder / "checkpoint.pt", weights_only=True)["version"] == 1
    saved, options = vi.Result.load(folder), {**options, "logdir": folder, "resume": True}
    kept = vi.solve(build(), **options, **stored)
    assert torch.equal(games.flat(kept.x), games.flat(saved.x))
    assert (kept.steps, kept.samples, kept.history) == (saved.steps, saved.samples, saved.history)
    longer = vi.solve(build(), **options, **larger)
    assert longer.steps >= saved.steps and longer.status in ("converged", "budget")
    assert longer.history["step"][: len(saved.history["step"])] == saved.history["step"]
    expected, spread = torch.load(STORED / "longer.pt")[name], games.flat(longer.stderr)
    assert ((games.flat(longer.x) - expected).abs() <= 6 * spread + 1e-4).all()


@pytest.mark.parametrize("name", [name for name in released.RUNS if not name.startswith("auto")])
def test_the_steps_are_those_that_were_released(name):
    build, options, _, larger = released.RUNS[name]
    # The steps are promised for given constants, and not the estimates of those.
    found = vi.Result.load(STORED / name).constants
    given = {key: found[key] for key in found.get("estimated", ()) if key != "bounds"}
    result = vi.solve(build(), **options, **given, **larger)
    close(games.flat(result.x), torch.load(STORED / "longer.pt")[name], 1e-9)


@pytest.mark.parametrize("name", released_2.RUNS)
def test_a_run_of_the_second_release_opens_and_goes_on(name, tmp_path):
    build, options, stored, larger = released_2.RUNS[name]
    folder = shutil.copytree(games.DATA / "version-2" / name, tmp_path / "run")
    assert torch.load(folder / "checkpoint.pt", weights_only=True)["version"] == 2
    saved, options = vi.Result.load(folder), {**options, "logdir": folder, "resume": True}
    kept = vi.solve(released_2.seeded(build), **options, **stored)
    assert torch.equal(joined(kept.x), joined(saved.x))
    assert (kept.steps, kept.samples) == (saved.steps, saved.samples)
    assert repr(kept.history) == repr(saved.history)
    assert kept.status == "converged" or saved.status != "converged"

    longer = vi.solve(released_2.seeded(build), **options, **larger)
    assert longer.history["step"][: len(saved.history["step"])] == saved.history["step"]
    expected = joined(torch.load(games.DATA / "version-2/longer.pt")[name])
    if name in ("trained", "by-values"):
        # Their rates follow the budget, so a run that is extended differs from an unbroken one.
        options["logdir"] = tmp_path / "own"
        for budget in (stored, larger):
            own = vi.solve(released_2.seeded(build), **options, **budget)
        close(joined(longer.x), joined(own.x), 1e-9)
        unbroken = vi.solve(released_2.seeded(build), **released_2.RUNS[name][1], **larger)
        close(joined(unbroken.x), expected, 1e-9)
    else:
        assert longer.status == "converged" or (longer.status == "budget" and longer.samples)
        spread = joined(longer.stderr).nan_to_num(0.0)
        assert ((joined(longer.x) - expected).abs() <= 6 * spread + 1e-6).all()


def joined(nested):
    if isinstance(nested, dict):
        return torch.cat([joined(part) for part in nested.values()])
    return nested.flatten()


@pytest.mark.parametrize("name", released.OPTIMIZERS)
def test_a_stored_optimizer_goes_on(name):
    stored = torch.load(STORED / "optimizers.pt")[name]
    optimizer, take = released.duopolists(name, stored["point"])
    optimizer.load_state_dict(stored["state"])
    close(take(40), stored["later"], 1e-12)


@pytest.mark.parametrize("name", released_4.RUNS)
def test_a_run_of_version_4_opens_and_goes_on(name, tmp_path):
    build, options, stored, larger = released_4.RUNS[name]
    folder = shutil.copytree(games.DATA / "version-4" / name, tmp_path / "run")
    assert torch.load(folder / "checkpoint.pt", weights_only=True)["version"] == 4
    saved, options = vi.Result.load(folder), {**options, "logdir": folder, "resume": True}
    kept = vi.solve(released_2.seeded(build), **options, **stored)
    assert torch.equal(joined(kept.x), joined(saved.x))
    assert (kept.steps, kept.samples, kept.history) == (saved.steps, saved.samples, saved.history)

    longer = vi.solve(released_2.seeded(build), **options, **larger)
    close(joined(longer.x), joined(torch.load(games.DATA / "version-4/longer.pt")[name]), 1e-9)
    for key, series in saved.history.items():
        assert longer.history[key][: len(series)] == series
    for module in leaves(longer.modules) if name.startswith("batch-norm") else ():
        assert module[0].num_batches_tracked == 40


@pytest.mark.parametrize("version", [5, 6])
@pytest.mark.parametrize("name", released_5.RUNS)
def test_a_run_of_auto_opens_and_goes_on(name, version, tmp_path):
    build, options, stored = released_5.RUNS[name]
    folder = shutil.copytree(games.DATA / f"version-{version}" / name, tmp_path / "run")
    assert torch.load(folder / "checkpoint.pt", weights_only=True)["version"] == version
    saved = vi.Result.load(folder)
    kept = vi.solve(build(), **options, **stored, logdir=folder, resume=True)
    assert torch.equal(joined(kept.x), joined(saved.x))
    assert (kept.steps, kept.samples, kept.history) == (saved.steps, saved.samples, saved.history)

    longer = vi.solve(build(), **options, logdir=folder, resume=True)
    unbroken = vi.solve(build(), **options)
    assert longer.status == unbroken.status
    close(joined(longer.x), joined(unbroken.x), 1e-9)
    assert longer.history["step"][: len(saved.history["step"])] == saved.history["step"]
