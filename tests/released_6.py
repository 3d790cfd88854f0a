"""Checkpoints of version 6, with results of version 4: python released_6.py FOLDER.

The files in data/version-6 were written by commit ce27200, with this script.
"""

import sys
from pathlib import Path

import torch
from released_2 import store
from released_5 import RUNS

if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    torch.set_num_threads(1)
    for name, (build, options, stored) in RUNS.items():
        store(build(), Path(sys.argv[1], name), **options, **stored)
