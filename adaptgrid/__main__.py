"""`python -m adaptgrid`."""

import sys

from adaptgrid.cli import main

if __name__ == "__main__":
    sys.exit(main())
