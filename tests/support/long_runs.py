"""The loop of the scripts that check random models for a range of seeds, which the command line gives."""

import sys
from collections import Counter


def count_verdicts(label, check):
    """Print each seed whose verdict is not "right", and then the counts. An exception counts as FALSE."""
    tally = Counter()
    for seed in range(int(sys.argv[1]), int(sys.argv[2])):
        try:
            verdict, reason = check(seed), ""
        except Exception as error:
            verdict, reason = "FALSE", repr(error)[:200]
        tally[verdict] += 1
        if verdict != "right":
            print(label, seed, verdict, reason, flush=True)
    print(label, dict(tally), flush=True)
