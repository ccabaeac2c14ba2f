"""The OSiL format of Optimization Services, as MINLPLib writes it."""

import math
from collections.abc import Callable
from typing import Any
from xml.parsers import expat

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.errors import FormatError
from pyomo_minlpext.formats.building import Draft, Function, set_domain
from pyomo_minlpext.formats.operations import OPERATIONS, Assembler
from pyomo_minlpext.formats.source import MAX_DEPTH, Malformed, Source, real, shown, whole, within

_SAME = "plus minus times divide power signpower negate square abs sum product min max sqrt exp log10 floor"
_OPERATORS = {name: name for name in _SAME.split()} | {"ln": "log", "log": "logbase", "squareRoot": "sqrt"}
_OPERATORS |= {name: name for name in OPERATIONS if name.endswith(("sin", "cos", "tan", "sinh", "cosh", "tanh"))}
_OPERATORS |= {"arc" + name[1:]: name for name in _OPERATORS if name[0] == "a" and name != "abs"} | {"ceiling": "ceil"}
_CONSTANTS = {"PI": math.pi, "E": math.e}
#: What may stand in each element, outside the expressions and the header.
_CHILDREN = {
    "": "osil",
    "osil": "instanceHeader instanceData",
    "instanceData": "variables objectives constraints linearConstraintCoefficients quadraticCoefficients "
    "nonlinearExpressions specialOrderedSets",
    "variables": "var",
    "objectives": "obj",
    "obj": "coef",
    "constraints": "con",
    "linearConstraintCoefficients": "start rowIdx colIdx value",
    "quadraticCoefficients": "qTerm",
    "nonlinearExpressions": "nl",
    "specialOrderedSets": "sos1 sos2",
    **dict.fromkeys(("start", "rowIdx", "colIdx", "value"), "el"),
    **dict.fromkeys(("sos1", "sos2"), "var"),
}
#: The attribute in which an element counts what it holds.
_COUNTS = {
    "variables": "numberOfVariables",
    "objectives": "numberOfObjectives",
    "constraints": "numberOfConstraints",
    "obj": "numberOfObjCoef",
    "quadraticCoefficients": "numberOfQuadraticTerms",
    "nonlinearExpressions": "numberOfNonlinearExpressions",
}
#: Repeated elements may stand for this many, or for as many as the file has characters.
MAX_REPEATS = 500_000

Attributes = dict[str, str]


class _Element:
    __slots__ = ("attributes", "children", "tag", "text")

    def __init__(self, tag: str, attributes: Attributes) -> None:
        self.tag, self.attributes, self.children, self.text = tag, attributes, 0, list[str]()


def read_osil(source: Source) -> Draft:
    text = source.text()
    parser, reader = expat.ParserCreate("utf-8"), _Reader(source.stem, len(text))
    parser.StartElementHandler, parser.EndElementHandler = reader.start, reader.end
    parser.CharacterDataHandler, parser.StartDoctypeDeclHandler = reader.characters, _refuse_doctype
    skipped = text[: len(text) - len(text.lstrip())].count("\n")
    try:
        parser.Parse(text.lstrip().encode("utf-8", "replace"), True)
    except Malformed as error:
        raise FormatError(source.path, skipped + parser.CurrentLineNumber, str(error)) from None
    except expat.ExpatError as error:
        cause = f"the XML is malformed or truncated ({expat.ErrorString(error.code)})"
        raise FormatError(source.path, skipped + error.lineno, cause) from None
    return reader.draft


def _refuse_doctype(*_: object) -> None:
    raise Malformed("a DOCTYPE, which could declare XML entities, is not allowed")


class _Reader:
    def __init__(self, name: str, size: int) -> None:
        self.draft = Draft(name)
        self._open, self._in_header = [_Element("", {})], False
        self._spare = max(size, MAX_REPEATS)
        self._assembler: Assembler | None = None
        self._seen: set[str] = set()
        self._columns: list[tuple[str | None, str, float, float, float | None]] = []
        self._arrays: dict[str, list[float]] = {}
        self._finishers: dict[str, Callable[[_Element], None]] = {
            "osil": self._finish,
            "var": self._variable,
            "variables": self._variables,
            "con": self._constraint,
            "coef": self._coefficient,
            "el": self._entry,
            "linearConstraintCoefficients": self._matrix,
            "qTerm": self._quadratic,
            "nl": self._nonlinear,
        }

    def start(self, tag: str, attributes: Attributes) -> None:
        tag, parent = tag.rpartition(":")[2], self._open[-1]
        parent.children += 1
        self._open.append(_Element(tag, attributes))
        if len(self._open) > MAX_DEPTH:
            raise Malformed(f"the elements are nested deeper than the limit of {MAX_DEPTH:,}")
        if self._assembler:
            self._start_operand(self._assembler, tag, parent)
        elif not self._in_header:
            if tag not in _CHILDREN.get(parent.tag, "").split():
                raise Malformed(f"the element {shown(tag)} is not supported in <{parent.tag or 'xml'}>")
            self._start_part(tag, attributes, parent)

    def characters(self, text: str) -> None:
        if self._open[-1].tag in ("el", "coef", "var"):
            self._open[-1].text.append(text)
        elif not self._in_header and text.strip():
            raise Malformed(f"the text {shown(text.strip())} has no meaning in <{self._open[-1].tag}>")

    def end(self, _: str) -> None:
        element = self._open.pop()
        if self._in_header:
            self._in_header = len(self._open) > 2
        elif self._assembler and element.tag != "nl":
            self._end_operand(self._assembler, element)
        else:
            claimed = element.attributes.get(_COUNTS.get(element.tag, ""))
            if claimed is not None and whole(claimed, _COUNTS[element.tag]) != element.children:
                raise Malformed(f"{_COUNTS[element.tag]} is {claimed}, but <{element.tag}> holds {element.children}")
            self._finishers.get(element.tag, id)(element)

    def _start_part(self, tag: str, attributes: Attributes, parent: _Element) -> None:
        if parent.tag in ("osil", "instanceData", "linearConstraintCoefficients"):
            if tag in self._seen:
                raise Malformed(f"<{tag}> appears twice")
            self._seen.add(tag)
        if _COUNTS.get(tag) in attributes:
            whole(attributes[_COUNTS[tag]], _COUNTS[tag], self._spare)
        if tag == "instanceHeader":
            self._in_header = True
        elif tag == "nl":
            self._assembler = Assembler()
        elif tag in ("sos1", "sos2"):
            self.draft.ordered_sets.append((int(tag[-1]), []))
        elif tag == "obj":
            sense = attributes.get("maxOrMin", "min")
            if sense not in ("min", "max"):
                raise Malformed(f"maxOrMin should be 'min' or 'max', not {shown(sense)}")
            constant = real(attributes.get("constant", 0.0), "the constant")
            self.draft.objectives.append(Function(attributes.get("name"), [constant], maximise=sense == "max"))

    def _start_operand(self, assembler: Assembler, tag: str, parent: _Element) -> None:
        if parent.tag != "nl" and parent.tag not in _OPERATORS:
            raise Malformed(f"<{parent.tag}> cannot hold an expression")
        if tag in _OPERATORS:
            assembler.open(_OPERATORS[tag])
        elif tag not in ("number", "variable", *_CONSTANTS):
            raise Malformed(f"the operator {shown(tag)} is not supported")

    def _end_operand(self, assembler: Assembler, element: _Element) -> None:
        tag, attributes = element.tag, element.attributes
        if tag == "variable":
            variable = self.draft.variables[self._column(attributes, "idx")]
            coef = real(attributes.get("coef", 1.0), "the coefficient")
            assembler.leaf(coef * variable if coef else 0.0)
        elif tag in _OPERATORS:
            assembler.close()
        else:
            assembler.leaf(_CONSTANTS.get(tag) or real(attributes.get("value"), "the value"))

    def _column(self, attributes: Attributes, name: str) -> int:
        return whole(attributes.get(name), f"the variable's {name}", len(self.draft.variables) - 1)

    def _function(self, attributes: Attributes) -> Function:
        draft = self.draft
        i = whole(attributes.get("idx"), "the row's idx", len(draft.constraints) - 1, -len(draft.objectives))
        return draft.constraints[i] if i >= 0 else draft.objectives[~i]

    def _repeats(self, element: _Element, cost: float = 1.0) -> int:
        count = whole(element.attributes.get("mult", "1"), "mult", 1 + self._spare / cost, 1)
        self._spare -= int(cost * (count - 1))
        self._open[-1].children += count - 1
        return count

    def _variable(self, element: _Element) -> None:
        given = element.attributes
        if self._open[-1].tag != "variables":
            members = self.draft.ordered_sets[-1][1]
            weight = real("".join(element.text).strip() or given.get("weight", len(members)), "the weight")
            members.append((weight, self._column(given, "idx")))
            return
        kind, (lo, hi) = given.get("type", "C"), _interval(given, 0.0)
        if kind not in ("C", "B", "I", "D", "J"):
            raise Malformed(f"the variable type {shown(kind)} is not supported")
        lo, hi = (max(lo, 0.0), min(hi, 1.0)) if kind == "B" else (lo, hi)
        start = real(given["init"], "the starting value") if "init" in given else None
        self._columns += [(given.get("name"), kind, lo, hi, start)] * self._repeats(element)

    def _variables(self, _: _Element) -> None:
        self.draft.add_variables([name for name, *_ in self._columns])
        for variable, (_name, kind, lo, hi, start) in zip(self.draft.variables, self._columns):
            set_domain(variable, lo, hi, kind in "BIJ")
            variable.set_value(start, skip_validation=True)
            self.draft.semicontinuous += [variable] * (kind in "DJ" and not lo <= 0 <= hi)

    def _constraint(self, element: _Element) -> None:
        given = element.attributes
        constant, ends = real(given.get("constant", 0.0), "the constant"), _interval(given, -math.inf)
        count = self._repeats(element)
        self.draft.constraints += [Function(given.get("name"), [constant], [], *ends) for _ in range(count)]

    def _coefficient(self, element: _Element) -> None:
        coef = real("".join(element.text), "the coefficient")
        self.draft.add_term(self.draft.objectives[-1], self._column(element.attributes, "idx"), coef)

    def _entry(self, element: _Element) -> None:
        array = self._open[-1].tag
        text, step = "".join(element.text), element.attributes.get("incr", "0")
        first: Any = real(text, "the value") if array == "value" else whole(text, "the index")
        incr = real(step, "incr") if array == "value" else whole(step, "incr", least=-tol.LARGEST_FILE_INTEGER)
        self._arrays.setdefault(array, []).extend(first + k * incr for k in range(self._repeats(element, 0.1)))

    def _matrix(self, element: _Element) -> None:
        draft, by_row = self.draft, "colIdx" in self._seen
        starts, indices, values = (
            self._arrays.get(name, []) for name in ("start", "colIdx" if by_row else "rowIdx", "value")
        )
        major, minor = (len(draft.constraints), len(draft.variables))[:: 1 if by_row else -1]
        claimed = whole(element.attributes.get("numberOfValues", str(len(values))), "numberOfValues")
        if not claimed == len(values) == len(indices) or (by_row and "rowIdx" in self._seen):
            raise Malformed(f"numberOfValues is {claimed}, for {len(values)} values and {len(indices)} indices")
        if claimed and (
            len(starts) > major + 1 or starts[:1] + starts[-1:] != [0, claimed] or starts != sorted(starts)
        ):
            raise Malformed(f"<start> should rise from 0 to {claimed} in {major + 1} entries")
        for k, (first, last) in enumerate(zip(starts, starts[1:]) if claimed else ()):
            for e in range(int(first), int(last)):
                other = within(int(indices[e]), "an index of the linear coefficients", minor - 1)
                i, j = (k, other) if by_row else (other, k)
                draft.add_term(draft.constraints[i], j, real(values[e], "a linear coefficient"))

    def _quadratic(self, element: _Element) -> None:
        given = element.attributes
        left, right = (self.draft.variables[self._column(given, name)] for name in ("idxOne", "idxTwo"))
        if coef := real(given.get("coef", 1.0), "the coefficient"):
            self._function(given).parts.append(coef * left * right)

    def _nonlinear(self, element: _Element) -> None:
        assembler, self._assembler = self._assembler, None
        if assembler is None or len(assembler.finished) != 1:
            raise Malformed("<nl> should hold one expression")
        self._function(element.attributes).parts += assembler.finished

    def _finish(self, _: _Element) -> None:
        if "instanceData" not in self._seen:
            raise Malformed("the file has no <instanceData>")


def _interval(given: Attributes, lowest: float) -> tuple[float, float]:
    lo, hi = real(given.get("lb", lowest), "lb", infinite=True), real(given.get("ub", math.inf), "ub", infinite=True)
    if lo == math.inf or hi == -math.inf:
        raise Malformed("a bound is infinite on the wrong side")
    return lo, hi
