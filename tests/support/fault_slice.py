"""Plants a few of the faults of planted_faults.py, which a text such as a commit's hash chooses.

python tests/support/fault_slice.py TEXT
"""

import hashlib
import sys

from planted_faults import FAULTS, main

#: So many faults take about a minute.
COUNT = 6


def chosen_by(text):
    """The names of the faults. A hash ranks them, so a text gives the same ones on every machine."""
    names = [fault.name for fault in FAULTS]
    return sorted(names, key=lambda name: hashlib.sha256(f"{text} {name}".encode()).digest())[:COUNT]


if __name__ == "__main__":
    sys.exit(main(chosen_by(" ".join(sys.argv[1:]))))
