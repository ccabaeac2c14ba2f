"""A log that cannot be written never costs the solution."""

import io
import os

import pyomo.environ as pyo
import pytest
from helpers import solve


def solve_logging(**options):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 3))
    m.row = pyo.Constraint(["ΔT"], rule=lambda m, _: pyo.sin(2 * m.x) >= 0.5)
    m.objective = pyo.Objective(expr=m.x)
    results = solve(m, **options)
    assert m.x.value == pytest.approx(0.261799, abs=1e-4)
    return results


def test_a_console_without_greek_gets_escapes():
    console = io.TextIOWrapper(io.BytesIO(), encoding="cp1252")
    solve_logging(tee=console)
    assert rb"row[\u0394T]" in console.buffer.getvalue() and b"Status:    optimal" in console.buffer.getvalue()


def test_a_closed_stream_is_left_out_and_the_others_go_on(caplog):
    closed, kept = io.StringIO(), io.StringIO()
    solve_logging(tee=[closed, kept], callback=lambda _: closed.close())
    assert "Status:    optimal" in kept.getvalue() and caplog.text.count("cannot write its log") == 1


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="it needs a device that is always full")
def test_a_full_disk_is_warned_of_once(caplog):
    solve_logging(logfile="/dev/full")
    assert caplog.text.count("cannot write its log to /dev/full") == 1
