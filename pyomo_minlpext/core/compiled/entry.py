"""The machine code through which Python calls a kernel: it checks each argument, and runs the kernel without the GIL.

Numba's dispatcher would first derive the type of every field of every tuple, which takes longer than most kernels run.
This code compares each with the one type that it may have. It uses CPython's stable interface, and the fields of an
array that NumPy's C macros read.
"""

from collections.abc import Sequence
from itertools import count
from typing import Any

from llvmlite import ir

from pyomo_minlpext.core.compiled import numba_internals
from pyomo_minlpext.core.compiled.annotations import SCALARS, is_by_reference, item_type, members
from pyomo_minlpext.core.compiled.linking import FIRST_TYPE, FROMBUFFER, NDARRAY, RAISE, REFUSE
from pyomo_minlpext.core.compiled.numba_internals import BYTES, WORD, Signature, declare
from pyomo_minlpext.core.compiled.references import numba_type, slot

_INT = ir.IntType(32)
_BIT = ir.IntType(1)
_DOUBLE = ir.DoubleType()
_VOID = ir.VoidType()
_NULL = BYTES(None)
#: The words of an object that hold its type; and of an array its data, its rank, its shape, its items' type and flags.
_TYPE = object.__basicsize__ // 8 - 1
_DATA, _RANK, _SHAPE, _ITEMS, _FLAGS = (_TYPE + word for word in (1, 2, 3, 6, 7))
#: NumPy's flags for an array that is contiguous, aligned and writable.
_BEHAVED = 0x501
#: CPython's number for the comparison ``==``.
_EQUALS = 2


class _Builder(ir.IRBuilder):
    """Emits the body of a function whose first argument is the tuple of objects that ``linking.entry`` makes."""

    def c(self, symbol: str, result: Any, *arguments: Any) -> Any:
        """Call a C function."""
        return self.call(declare(self.module, symbol, result, *(argument.type for argument in arguments)), arguments)

    def constant(self, position: Any) -> Any:
        """Load one object of the tuple that the function gets as its first argument."""
        return self.c("PyTuple_GetItem", BYTES, self.function.args[0], position)

    def word(self, address: Any, word: int, content: Any = BYTES) -> Any:
        """Load a word of an object."""
        return self.load(slot(self, address, word, content))

    def is_instance(self, value: Any, kind: Any) -> Any:
        """Whether an object, which may be missing, has a type."""
        value = self.select(self.icmp_unsigned("==", value, _NULL), kind, value)
        return self.icmp_signed("!=", self.c("PyType_IsSubtype", _INT, self.word(value, _TYPE), kind), _INT(0))

    def call_python(self, function: int, new: Any, *others: Any) -> Any:
        """Call a Python function from the tuple. The reference to its first argument is released afterwards."""
        callee = declare(self.module, "PyObject_CallFunctionObjArgs", BYTES, BYTES, var_arg=True)
        with self.if_then(self.icmp_unsigned("==", new, _NULL), likely=False):
            self.ret(_NULL)
        result = self.call(callee, [self.constant(WORD(function)), new, *others, _NULL])
        self.c("Py_DecRef", _VOID, new)
        return result


def _array_check(module: ir.Module) -> ir.Function:
    """The function that tells whether an object is a vector with the items whose type is at a position of the tuple."""
    function = declare(module, "is_vector", _BIT, BYTES, BYTES, WORD)
    if function.blocks:
        return function
    function.linkage = "internal"
    _, array, position = function.args
    b = _Builder(function.append_basic_block())
    with b.if_then(b.not_(b.is_instance(array, b.constant(WORD(NDARRAY))))):
        b.ret(_BIT(0))
    is_vector = b.icmp_signed("==", b.word(array, _RANK, _INT), _INT(1))
    is_behaved = b.icmp_signed("==", b.and_(b.word(array, _FLAGS, _INT), _INT(_BEHAVED)), _INT(_BEHAVED))
    equality = b.c("PyObject_RichCompareBool", _INT, b.word(array, _ITEMS), b.constant(position), _INT(_EQUALS))
    b.ret(b.and_(b.and_(is_vector, is_behaved), b.icmp_signed("==", equality, _INT(1))))
    return function


class _Entry:
    """Emits the conversions of a kernel's arguments and of its result, in the order of ``linking.parts``."""

    def __init__(self, function: ir.Function) -> None:
        self.b = _Builder(function.append_basic_block())
        self._positions = count()
        b = _Builder(function.append_basic_block())
        self._refusal = b.block
        self._refused = b.phi(WORD)
        b.c("PyErr_Clear", _VOID)
        b.ret(b.call_python(REFUSE, b.c("PyLong_FromLongLong", BYTES, self._refused)))

    def require(self, condition: Any, position: int) -> None:
        """Go on if the condition holds, and otherwise refuse the argument at this position."""
        self._refused.add_incoming(WORD(position), self.b.block)
        following = self.b.append_basic_block()
        self.b.cbranch(condition, following, self._refusal)
        self.b.position_at_end(following)

    def argument(self, value: Any, hint: Any) -> Any:
        """Check an object, and return it as the kernel takes it."""
        words = self._words(value, hint)
        return numba_internals.new_array(self.b, numba_type(hint), *words) if len(words) > 1 else words[0]

    def _words(self, value: Any, hint: Any) -> Sequence[Any]:
        """Check an object, and return its value, or the data and the length of an array."""
        b = self.b
        position = next(self._positions)
        kind = WORD(FIRST_TYPE + position)
        if hint in SCALARS:
            return [self._number(value, hint, position)]
        if item_type(hint) is not None:
            self.require(b.call(_array_check(b.module), [b.function.args[0], value, kind]), position)
            return b.word(value, _DATA), b.word(b.word(value, _SHAPE), 0, WORD)
        fields = members(hint).values()
        self.require(b.is_instance(value, b.constant(kind)), position)
        self.require(b.icmp_signed("==", b.c("PyTuple_Size", WORD, value), WORD(len(fields))), position)
        items = [(b.c("PyTuple_GetItem", BYTES, value, WORD(k)), field) for k, field in enumerate(fields)]
        if not is_by_reference(hint):
            values = [self.argument(*item) for item in items]
            return [numba_internals.context().make_tuple(b, numba_type(hint), values)]
        with b.goto_entry_block():
            address = b.bitcast(b.alloca(WORD, 2 * len(fields)), BYTES)
        for k, item in enumerate(items):
            for offset, word in enumerate(self._words(*item)):
                b.store(word, slot(b, address, 2 * k + offset, word.type))
        return [address]

    def _number(self, value: Any, hint: type, position: int) -> Any:
        b = self.b
        if hint is float:
            number = b.c("PyFloat_AsDouble", _DOUBLE, value)
        elif hint is bool:
            number = b.icmp_signed("!=", b.c("PyObject_IsTrue", _INT, value), _INT(0))
        else:
            whole = b.c("PyNumber_Long", BYTES, value)
            self.require(b.icmp_unsigned("!=", whole, _NULL), position)
            number = b.c("PyLong_AsLongLong", WORD, whole)
            b.c("Py_DecRef", _VOID, whole)
        self.require(b.icmp_unsigned("==", b.c("PyErr_Occurred", BYTES), _NULL), position)
        return number

    def result(self, value: Any, hint: Any) -> Any:
        """Return a new object for a kernel's result. An array is copied, so that NumPy owns it."""
        b = self.b
        kind = self.b.constant(WORD(FIRST_TYPE + next(self._positions)))
        if hint is type(None):
            return b.c("PyObject_CallObject", BYTES, kind, _NULL)
        if hint in SCALARS:
            value = b.zext(value, WORD) if hint is bool else value
            constructors = {float: "PyFloat_FromDouble", int: "PyLong_FromLongLong", bool: "PyBool_FromLong"}
            return b.c(constructors[hint], BYTES, value)
        if item_type(hint) is not None:
            copy = b.c("PyByteArray_FromStringAndSize", BYTES, *numba_internals.contents(b, numba_type(hint), value))
            numba_internals.release(b, numba_type(hint), value)
            return b.call_python(FROMBUFFER, copy, kind)
        items = [self.result(b.extract_value(value, k), member) for k, member in enumerate(members(hint).values())]
        for made in [*items, result := b.c("PyTuple_New", BYTES, WORD(len(items)))]:
            with b.if_then(b.icmp_unsigned("==", made, _NULL), likely=False):
                b.ret(_NULL)
        for k, item in enumerate(items):
            b.c("PyTuple_SetItem", _INT, result, WORD(k), item)
        return result


def define_entry(
    module: ir.Module, symbol: str, kernel: ir.Function, hints: dict[str, Any], types: Signature, keeps_gil: bool
) -> None:
    """Define the function that CPython calls, with the tuple of objects, the arguments and their number."""
    function = declare(module, symbol, BYTES, BYTES, BYTES, WORD)
    entry = _Entry(function)
    _, values, number = function.args
    *arguments, result = hints.values()
    b = entry.b
    entry.require(b.icmp_signed("==", number, WORD(len(arguments))), -1)
    converted = [entry.argument(b.word(values, k), hint) for k, hint in enumerate(arguments)]
    thread = None if keeps_gil else b.c("PyEval_SaveThread", BYTES)
    status, value = numba_internals.call(b, kernel, types, converted)
    if thread is not None:
        b.c("PyEval_RestoreThread", _VOID, thread)
    with b.if_then(status.is_error, likely=False):
        pickled = b.c("PyBytes_FromStringAndSize", BYTES, *numba_internals.exception_of(b, status))
        b.ret(b.call_python(RAISE, pickled))
    b.ret(entry.result(value, result))
