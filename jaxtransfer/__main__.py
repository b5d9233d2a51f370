"""`python -m jaxtransfer` is the `jaxtransfer` command."""

import sys

from jaxtransfer.cli import main

if __name__ == "__main__":
    sys.exit(main())
