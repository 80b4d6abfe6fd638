"""``python -m sqmc_xp``."""

import sys

from sqmc_xp.cli import main

if __name__ == "__main__":
    sys.exit(main())
