"""Finds the expressions that are a function of one argument, such as a sigmoid of a neuron's weighted sum.

The argument may be a variable, or any node that every path to a variable passes through. The graph flattens sums, so
z, -z and z + z³ do not show that they share z. A sum that holds a multiple of the argument's terms is therefore read as
holding the argument.
"""

from typing import NamedTuple

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.problem.graph import Form, Graph
from pyomo_minlpext.core.problem.operators import SUM
from pyomo_minlpext.core.problem.problem import Problem
from pyomo_minlpext.core.problem.quadratic import affine_factors
from pyomo_minlpext.core.problem.ranges import Ranges
from pyomo_minlpext.core.problem.univariate import is_smooth

#: The most levels and the most nodes between a function and its argument. They keep the search linear in the size of a
#: deep expression.
MAX_HEIGHT = 10
_MAX_NODES = 60


class Composite(NamedTuple):
    """An expression as ``function`` of the ref ``argument``. The function is a ref of the finder's own graph."""

    argument: int
    function: int


class CompositeFinder:
    """Finds composite functions: those of several nonlinear operators that are smooth and bounded, and no quadratics.

    Each is stated in ``graph`` as a function of variable 0, so equal functions of different arguments have one ref.
    """

    def __init__(self, ranges: Ranges) -> None:
        self._ranges = ranges
        self._source = ranges.problem.graph
        self._functions = Problem()
        self._functions.add_variable(0.0, 0.0)
        self.graph = self._functions.graph

    def of(self, ref: int) -> Composite | None:
        """The node as a composite function of the deepest argument that allows that, or None."""
        if all(map(self._source.is_affine, self._source[ref].args)):
            return None
        for argument in self._candidates(ref):
            form = self._in_terms_of(ref, argument, {argument: Form({0: 1.0})}, MAX_HEIGHT)
            if form is not None and self._is_composite(function := self.graph.ref(form), argument):
                return Composite(argument, function)
        return None

    def within(self, refs: list[int], known: dict[int, int]) -> dict[int, Composite]:
        """The largest composite functions in some expressions, each after those in its argument.

        The ``known`` nodes are not entered.
        """
        found: dict[int, Composite] = {}
        stack = list(refs)
        seen = set()
        while stack:
            if (node := stack.pop()) in seen or node in known or self._source.is_affine(node):
                continue
            seen.add(node)
            if composite := self.of(node):
                found[node] = composite
                stack.append(composite.argument)
            else:
                stack += self._source[node].args
        return dict(sorted(found.items(), reverse=True))

    def applied(self, function: int, argument: int, graph: Graph) -> Form:
        """One of the functions, applied to a ref of another graph."""
        forms = {0: Form({argument: 1.0})}
        for ref in self.graph.below([function]):
            forms[ref] = graph.with_arguments(self.graph[ref], [forms[arg] for arg in self.graph[ref].args])
        return forms[function]

    def _candidates(self, ref: int) -> list[int]:
        """The refs that may be the argument, the deepest first: the sole variable, and nodes where paths part.

        Every path passes through the argument or a multiple of it, so it is enough to follow one.
        """
        graph = self._source
        found = []
        node = ref
        for _ in range(MAX_HEIGHT):
            if graph.is_affine(node):
                break
            # The oldest node of a sum is a term of z in z + z³, so the newest is the one that leads to z itself.
            node = min(graph[node].args)
            if node < 0 and len(graph[node].args) > 1:
                found.append(node)
        variable = graph.sole_variable(ref)
        return ([variable] if variable >= 0 else []) + found[::-1]

    def _in_terms_of(self, ref: int, argument: int, done: dict[int, Form], levels: int) -> Form | None:
        """The expression with variable 0 for the argument, or None if it has other variables or is too large."""
        if ref in done:
            return done[ref]
        if ref >= 0 or not levels or len(done) > _MAX_NODES:
            return None
        node = self._source[ref]
        multiple = Form()
        if node.op == SUM and self._source.op(argument) == SUM:
            rest = self._source.form(ref)
            multiple = _take_multiple(rest, self._source.form(argument))
            node = node._replace(args=tuple(rest.terms), coefs=tuple(rest.terms.values()), param=rest.const)
        arguments = []
        for arg in node.args:
            if (form := self._in_terms_of(arg, argument, done, levels - 1)) is None:
                return None
            arguments.append(form)
        done[ref] = self.graph.with_arguments(node, arguments).add(multiple)
        return done[ref]

    def _is_composite(self, function: int, argument: int) -> bool:
        graph = self.graph
        operators = [node for node in graph.below([function]) if graph.op(node) != SUM]
        if len(operators) < 2 or all(affine_factors(graph, node) for node in operators):
            return False
        lo, hi = self._ranges.of(argument)
        is_binary = argument >= 0 and self._ranges.problem.is_binary(argument)
        if is_binary or not -tol.LARGEST_CONSTANT < lo <= hi < tol.LARGEST_CONSTANT:
            return False
        ranges = Ranges(self._functions, {0: (lo, hi)})
        return ranges.is_finite([function]) and is_smooth(ranges, function)


def _take_multiple(form: Form, base: Form) -> Form:
    """Take a multiple of ``base`` out of a form, if it holds one, and return that multiple of variable 0.

    The user's own arithmetic has rounded the coefficients, so they need agree only up to that.
    """
    first = next(iter(base.terms))
    ratio = form.terms.get(first, 0.0) / base.terms[first]
    for ref, coef in base.terms.items():
        if not abs(form.terms.get(ref, 0.0) - ratio * coef) < tol.ROUNDING * abs(ratio * coef):
            return Form()
    for ref in base.terms:
        del form.terms[ref]
    offset = form.const - ratio * base.const
    form.const = offset if abs(offset) > tol.ROUNDING * abs(form.const) else 0.0
    return Form({0: ratio})
