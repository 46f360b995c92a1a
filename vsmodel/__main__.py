"""`python -m vsmodel`."""

import sys

from vsmodel.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
