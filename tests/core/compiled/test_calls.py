"""Kernels give the same results whether they are linked, compiled by Numba's public interface, or interpreted."""

import os
import subprocess
import sys

import pytest

SCRIPT = """
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pyomo_minlpext.core.compiled import Floats, allocating_kernel, cache_folder, inner, kernel, subroutine

cache_folder._OWN = Path(sys.argv[1])
{setup}

class Line(NamedTuple):
    slopes: Floats
    offset: float

@inner
def term(line: Line, x: Floats, j: int) -> float:
    return line.slopes[j] * x[j]

@subroutine
def value(line: Line, x: Floats) -> float:
    if len(x) != len(line.slopes):
        raise ValueError("another length")
    total = line.offset
    for j in range(len(x)):
        total += term(line, x, j)
    return total

@kernel
def is_above(line: Line, x: Floats, level: int) -> tuple[bool, float]:
    return value(line, x) > level, value(line, x)

@allocating_kernel
def repeated(line: Line, x: Floats, count: int) -> Floats:
    return np.full(count, value(line, x))

line, x = Line(np.array([1.0, 2.0]), 0.5), np.array([3.0, 4.0])
assert is_above(line, x, np.int32(11)) == (True, 11.5)
assert repeated(line, x, 3).tolist() == [11.5] * 3 and repeated(line, x, 0).size == 0
try:
    is_above(line, np.ones(3), 0)
except ValueError as error:
    print(error, cache_folder.has(is_above.key))
"""
OTHER_NUMBA = "from pyomo_minlpext.core.compiled import numba_internals; numba_internals.can_link = lambda: False"


@pytest.mark.parametrize(
    ("setup", "variables", "is_stored"),
    [("", {}, True), (OTHER_NUMBA, {}, False), ("", {"NUMBA_DISABLE_JIT": "1"}, False)],
    ids=["linked", "public interface", "interpreted"],
)
def test_results_and_exceptions_reach_python(tmp_path, setup, variables, is_stored):
    (script := tmp_path / "script.py").write_text(SCRIPT.format(setup=setup))
    environment = os.environ | variables | {"NUMBA_CACHE_DIR": str(tmp_path)}
    done = subprocess.run([sys.executable, script, tmp_path], env=environment, capture_output=True, text=True)
    assert done.stdout.strip() == f"another length {is_stored}", done.stderr
