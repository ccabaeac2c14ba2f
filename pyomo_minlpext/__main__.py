"""``python -m pyomo_minlpext`` is the command ``minlpext``."""

import sys

from pyomo_minlpext.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
