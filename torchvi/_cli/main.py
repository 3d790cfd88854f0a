"""The command line. Torch is imported only once the arguments are known to be good."""

import sys
from collections.abc import Sequence

from .arguments import parser
from .errors import explain


def main(argv: Sequence[str] | None = None) -> int:
    arguments = parser().parse_args(argv)
    try:
        from . import commands

        return getattr(commands, arguments.command)(arguments)
    except KeyboardInterrupt:
        print("torchvi: interrupted", file=sys.stderr)
        return 130
    except Exception as error:
        if arguments.traceback:
            raise
        print(f"torchvi: error: {explain(error)}", file=sys.stderr)
        return 2
