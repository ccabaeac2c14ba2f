"""Tolerances stand in one module, and every public definition says what it is."""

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
