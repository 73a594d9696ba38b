"""`python -m pdeland`."""

import sys

from pdeland.cli import main

if __name__ == "__main__":
    sys.exit(main())
