"""`python -m torchcbo PROBLEM`: solve a ready problem, and write its logs and figure."""

import sys

from torchcbo.cli import main

if __name__ == "__main__":
    sys.exit(main())
