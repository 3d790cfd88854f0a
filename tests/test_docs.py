"""Every code block and doctest runs, and the reference names everything public."""

import dataclasses
import doctest
import importlib
import inspect
import os
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from support import ENVIRONMENT, ROOT

import torchvi as vi

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MODULES = [module.name for module in pkgutil.walk_packages(vi.__path__, "torchvi.")]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.fixture(autouse=True)
def as_a_user_has_it(float64_by_default, tmp_path, monkeypatch):
    torch.set_default_dtype(torch.float32)
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_blocks(page):
    namespace = {}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), namespace)
        results = [value for value in namespace.values() if isinstance(value, vi.Result)]
        assert all(result.status in ("converged", "budget") for result in results)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "sh")], ids=lambda p: p.name)
def test_shell_blocks(page):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    # Setting up is only rehearsed, as these tests are what it leads to.
    rehearsal = (
        f'make() {{ command make -n -C "{ROOT}" "$@"; }}; pip() {{ test "$*" = "install ."; }}'
    )
    script = "\n".join(["set -e", rehearsal, *blocks(page, "sh")])
    done = subprocess.run(
        ["bash", "-c", script], env={**ENVIRONMENT, "PATH": path}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


def test_doctests():
    outcomes = [doctest.testmod(importlib.import_module(name)) for name in MODULES]
    assert sum(outcome.attempted for outcome in outcomes) > 30
    assert not any(outcome.failed for outcome in outcomes)


def test_links_lead_somewhere():
    for page in PAGES:
        prose = re.sub(r"^```.*?^```", "", page.read_text(), flags=re.MULTILINE | re.DOTALL)
        for target, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", prose):
            assert (page.parent / target).exists(), target
            if anchor:
                text = (page.parent / target).read_text().lower().replace("`", "")
                assert f"# {anchor.replace('-', ' ')}\n" in text.replace("-", " ")


def test_the_reference_is_complete():
    words = set(re.findall(r"\w+", (ROOT / "docs/reference.md").read_text()))
    names = [*vi.__all__, *vi.optim.__all__, *vi.problems.__all__, *vi.problems.routing.__all__]
    names += [field.name for kind in (vi.Result, vi.Study) for field in dataclasses.fields(kind)]
    for function in (
        vi.solve,
        vi.Solver.solve,
        vi.study,
        vi.regret,
        vi.Game,
        vi.Scenarios.from_csv,
    ):
        names += inspect.signature(function).parameters
    assert set(names) - {"self"} <= words
