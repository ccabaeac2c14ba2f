"""Which files a benchmark runs on, and the mean that it reports."""

import math
from pathlib import Path

SETS = Path(__file__).with_name("sets")
ENDINGS = (".nl", ".osil", ".nl.gz", ".osil.gz")


def add_arguments(parser, limit):
    parser.add_argument("folder", type=Path, help="holds .nl or .osil files")
    parser.add_argument("--set", help="only the sets in benchmarks/sets, or the instances, of these names, with commas")
    parser.add_argument("--every", type=int, default=1, help="only each N-th instance")
    parser.add_argument("--skip", type=int, default=0, help="after leaving out the first N")
    parser.add_argument("--time-limit", type=float, default=limit, help="seconds for each solve")


def files_of(arguments):
    """From the name of each instance to its file."""
    found = {
        path.name[: -len(status)]: path.resolve()
        for status in ENDINGS[::-1]
        for path in arguments.folder.iterdir()
        if path.name.lower().endswith(status)
    }
    sets = {path.stem: path.read_text().split() for path in SETS.iterdir()}
    words = arguments.set.split(",") if arguments.set else sorted(found)
    names = [name for word in words for name in sets.get(word, [word])]
    if missing := [name for name in names if name not in found] or ["any instance"] * (not names):
        raise SystemExit(f"{arguments.folder} lacks {', '.join(missing)}")
    return {name: found[name] for name in names[arguments.skip :: arguments.every]}


def shifted_mean(values, shift=1.0):
    logs = [math.log(value + shift) for value in values]
    return math.exp(sum(logs) / len(logs)) - shift if logs else math.nan
