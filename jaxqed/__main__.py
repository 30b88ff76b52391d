"""`python -m jaxqed`."""

import sys

from jaxqed.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
