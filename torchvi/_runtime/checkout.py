"""Lets Python started in a checkout find `problems/` as `torchvi.problems`."""

import sys
from importlib.machinery import ModuleSpec
from importlib.util import spec_from_file_location
from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
_PROBLEMS = _PACKAGE.parent / "problems" / "__init__.py"


class _ProblemsFinder:
    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return spec_from_file_location(name, _PROBLEMS) if name == "torchvi.problems" else None


def expose_problems() -> None:
    if _PROBLEMS.exists() and not (_PACKAGE / "problems").exists():
        sys.meta_path.insert(0, _ProblemsFinder())
