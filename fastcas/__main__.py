"""`python -m fastcas`."""

import sys

from fastcas.cli import main

if __name__ == "__main__":
    sys.exit(main())
