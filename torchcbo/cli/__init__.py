"""The command line."""

import os
import sys
import warnings
from collections.abc import Sequence

from torchcbo.cli.arguments import PROGRAM, parse
from torchcbo.cli.catalogue import STUDY
from torchcbo.cli.solve import solve
from torchcbo.cli.study import study
from torchcbo.optim.errors import SearchError


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. What a user can mend is said in one line."""
    arguments = parse(argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda text, *_, **__: print(f"warning: {text}", file=sys.stderr)
            (study if arguments.problem == STUDY else solve)(arguments)
            sys.stdout.flush()
    except BrokenPipeError:  # its reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Python flushes at exit
        return 141  # as after SIGPIPE
    except (ValueError, MemoryError, OSError, SearchError) as error:
        print(f"{PROGRAM}: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 130
    return 0
