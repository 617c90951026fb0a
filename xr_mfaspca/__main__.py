"""`python -m xr_mfaspca`: the command line."""

import sys

from xr_mfaspca._cli.main import main

if __name__ == "__main__":
    sys.exit(main())
