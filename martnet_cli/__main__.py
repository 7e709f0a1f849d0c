"""`python -m martnet_cli`, which is also how torchrun starts it."""

import sys

from martnet_cli.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
