"""A named tuple reaches a kernel whole and by reference, is checked, and keeps no array alive."""

import sys
from typing import NamedTuple

import numpy as np
import pytest

from pyomo_minlpext.core.compiled.annotations import Floats
from pyomo_minlpext.core.compiled.references import numba_type
from pyomo_minlpext.core.problem.derivatives import values
from pyomo_minlpext.core.problem.graph import Form, Graph
from pyomo_minlpext.core.problem.tape import Tape


def tape_of_a_product():
    graph = Graph()
    return Tape.of(graph, [graph.product(Form({0: 2.0}), Form({1: 1.0}, 1.0))])


def test_a_call_changes_no_reference_count():
    tape, x = tape_of_a_product(), np.array([3.0, 4.0])
    before = [sys.getrefcount(field) for field in tape[:-1]]
    assert [values(tape, x)[0] for _ in range(5)] == [30.0] * 5
    assert [sys.getrefcount(field) for field in tape[:-1]] == before


@pytest.mark.parametrize(
    "spoil", [lambda a: a.astype(np.float32), lambda a: np.repeat(a, 2)[::2], list, lambda a: None]
)
def test_a_field_of_the_wrong_type_is_refused(spoil):
    tape = tape_of_a_product()
    with pytest.raises(TypeError):
        values(tape._replace(coef=spoil(tape.coef)), np.ones(2))


def test_a_field_that_would_not_fit_its_place_is_refused():
    class Pair(NamedTuple):
        both: tuple[Floats, Floats]

    with pytest.raises(TypeError, match="fields of Pair"):
        numba_type(Pair)


@pytest.mark.parametrize(
    "x", [np.ones((2, 1)), np.ones(2, int), np.broadcast_to(1.0, 2), np.frombuffer(bytes(16)), 1.0]
)
def test_an_argument_that_is_no_writable_vector_of_its_type_is_refused_by_name(x):
    with pytest.raises(TypeError, match=r"'x' of .*values must be a writable, contiguous vector of float64"):
        values(tape_of_a_product(), x)


@pytest.mark.parametrize("count", [1, 3])
def test_a_wrong_number_of_arguments_is_refused(count):
    with pytest.raises(TypeError, match="takes 2 arguments"):
        values(*[tape_of_a_product(), np.ones(2), np.ones(2)][:count])
