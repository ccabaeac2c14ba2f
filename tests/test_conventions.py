"""Tolerances stand in one module, the loops of kernels are bounded, and every public definition says what it is."""

import ast
import re
from pathlib import Path

from pyomo_minlpext import tolerances

HOME = Path(tolerances.__file__)
SOURCES = {path: path.read_text(encoding="utf-8") for path in HOME.parent.rglob("*.py") if path != HOME}


def test_no_tiny_or_huge_literal_stands_elsewhere():
    inline = [
        f"{path.name}:{node.lineno}"
        for path, text in SOURCES.items()
        for node in ast.walk(ast.parse(text))
        if isinstance(node, ast.Constant) and type(node.value) is float and node.value and not 1e-3 < node.value < 1e6
    ]
    assert inline == []


def test_every_tolerance_is_used():
    used = set(re.findall(r"\btol\.(\w+)", "".join(SOURCES.values())))
    assert used == {name for name in vars(tolerances) if name.isupper()}


def undocumented(parent):
    for node in parent.body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef) and not node.name.startswith("_"):
            yield from [] if ast.get_docstring(node) else [node.name]
            yield from undocumented(node) if isinstance(node, ast.ClassDef) else []


def test_every_public_definition_has_a_docstring():
    assert [(path.name, name) for path, text in SOURCES.items() for name in undocumented(ast.parse(text))] == []


def test_every_loop_of_a_kernel_has_a_bound_on_its_steps():
    """No time limit and no Ctrl-C reaches compiled code. A ``for`` ends, whatever rounding does to a condition."""
    decorators = {"kernel", "brief_kernel", "allocating_kernel", "subroutine", "inner"}
    wrapped = re.findall(r"= (?:inner|subroutine|kernel)\((\w+)\)", "".join(SOURCES.values()))
    unbounded = []
    for path, text in SOURCES.items():
        for function in ast.parse(text).body:
            if isinstance(function, ast.FunctionDef) and (
                function.name in wrapped or decorators & set(map(ast.unparse, function.decorator_list))
            ):
                loops = [node for node in ast.walk(function) if isinstance(node, ast.While)]
                unbounded += [f"{path.name}:{loop.lineno}" for loop in loops]
    assert unbounded == []
