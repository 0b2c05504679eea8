"""`python -m bayesinv`."""

import sys

from bayesinv.cli import main

if __name__ == "__main__":
    sys.exit(main())
