"""The factorable reformulation: a term that is not proved convex becomes auxiliary variables, defined by atoms.

An atom is ``w = x·y`` or ``w = f(x)``, whose envelopes over a box are known (McCormick, "Computability of global
solutions to factorable nonconvex programs"). A smooth function of one argument is one atom, however many
operators it has. Equal subexpressions share one atom. The reformulation-linearisation
technique (RLT) of Sherali and Adams then multiplies linear rows by variables, which gives linear rows in the atoms'
results.
"""

from collections import Counter, defaultdict
from functools import cached_property

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.problem.composite_functions import Composite, CompositeFinder
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.operators import ABS, COMPOSITE, INF, LOG, MAX, MUL, POW, SUM
from pyomo_minlpext.core.problem.problem import ALWAYS, BOTH, Atom, Row
from pyomo_minlpext.core.problem.ranges import Ranges
from pyomo_minlpext.presolve.limited_sums import LimitedSums

#: A product of sums is multiplied out, so that its bilinear terms are shared, unless that gives more than this many.
_MAX_PAIRS = 60
#: An equation of three or more terms is multiplied by a variable if at most this many products are new. Other rows
#: may need none.
_MAX_NEW_PRODUCTS = 1
#: No further row is multiplied once RLT has added this many.
_MAX_RLT_ROWS = 1000


class Factoriser:
    """Adds the atoms of nonconvex terms to a problem, with their auxiliary variables and linear rows.

    If a term of an indicator constraint may be undefined or unbounded on the box, its atoms get that indicator. All
    other atoms hold everywhere.
    """

    def __init__(self, ranges: Ranges) -> None:
        self._problem, self._graph, self._ranges = ranges.problem, ranges.problem.graph, ranges
        #: The ref of the linear form that equals each node, by indicator and then by the node's ref.
        self._linear: dict[int, dict[int, int]] = defaultdict(dict)
        #: The auxiliary variable that equals a linear form or an atom's expression, by indicator and then by ref.
        self._auxiliaries: dict[int, dict[int, int]] = defaultdict(dict)
        #: The atoms, by their result variable.
        self._defining: dict[int, Atom] = {}
        #: The pairs of factors that must not be multiplied out, since their row would lose too many digits.
        self.kept_apart: set[tuple[int, ...]] = set()

    @cached_property
    def composites(self) -> CompositeFinder:
        """Finds the functions that become one atom."""
        return CompositeFinder(self._ranges)

    @cached_property
    def _limited_sums(self) -> LimitedSums:
        return LimitedSums(self._problem)

    def linear(self, ref: int, direction: int, indicator: int, source: object) -> Form:
        """Return a linear form that equals the term ``ref``, and add the atoms that this needs.

        ``direction`` says whether the form has to be kept ABOVE the term, BELOW it or BOTH.
        """
        if indicator != ALWAYS and self._ranges.is_finite([ref]):
            indicator = ALWAYS
        graph, linear = self._graph, self._linear[indicator]
        has_depth = ref < 0 and graph.height(ref) > 1
        for node, composite in self.composites.within([ref], linear).items() if has_depth else ():
            if indicator == ALWAYS or self._ranges.is_finite([composite.argument]):
                linear[node] = self._linear[ALWAYS][node] = self._composite(composite, source)
        form = self._broken_up(ref, indicator, source)
        for j, coef in form.terms.items():
            if j in self._defining:
                self._defining[j].directions |= direction if coef > 0 or direction == BOTH else direction ^ BOTH
        return form

    def _broken_up(self, ref: int, indicator: int, source: object) -> Form:
        """Return a linear form that equals a ref, with an atom for each nonlinear node that has no such form yet."""
        graph, linear = self._graph, self._linear[indicator]
        for node in graph.below([ref], linear):
            linear[node] = node if graph.is_affine(node) else graph.ref(self._node(node, indicator, source))
        return graph.form(linear.get(ref, ref))

    def _composite(self, composite: Composite, source: object) -> int:
        """Return the result of an atom for a composite function. It always holds, as do those of its argument."""
        problem, auxiliaries = self._problem, self._auxiliaries[ALWAYS]
        j = self._variable_for(self._broken_up(composite.argument, ALWAYS, source), ALWAYS, source)
        if not self._graph.is_affine(composite.argument):
            # The function is smooth on the argument's range, and that of its linear form may be wider.
            lo, hi = self._ranges.bounds_for(composite.argument)
            problem.lb[j] = max(problem.lb[j], lo)
            problem.ub[j] = min(problem.ub[j], hi)
        function = self._graph.ref(self.composites.applied(composite.function, j, self._graph))
        if function not in auxiliaries:
            auxiliaries[function] = self._ranges.new_variable(function)
            self._add_atom(Atom(auxiliaries[function], COMPOSITE, j, -1, 0.0, ALWAYS, 0, False, function))
        return auxiliaries[function]

    def _node(self, ref: int, indicator: int, source: object) -> Form:
        """Return a linear form that equals one node, whose arguments already have theirs."""
        graph, linear = self._graph, self._linear[indicator]
        op, args, _, param = graph[ref]
        forms = [graph.form(linear.get(arg, arg)) for arg in args]
        if op == SUM:
            return graph.with_arguments(graph[ref], forms)
        if op == MUL:
            return self._product(forms[0], forms[1], args, indicator, source)
        if op == MAX:  # max(a, b) = (a + b + |a - b|) / 2
            total = forms[0]
            for form in forms[1:]:
                distance = self._atom(ABS, self._variable_for(total.minus(form), indicator, source), indicator)
                total = Form({distance: 0.5}).add(total, 0.5).add(form, 0.5)
            return total
        argument = self._variable_for(forms[0], indicator, source)
        has_pole = (op == POW and param < 0) or (op == LOG and not param)
        if has_pole and self._takes_integers_around_zero(forms[0]):
            self._problem.integer[argument] = True  # or the search would close in on the pole for ever
        return Form({self._atom(op, argument, indicator, param=param): 1.0})

    def _takes_integers_around_zero(self, form: Form) -> bool:
        """Whether a linear form has only integer values, and a range that holds zero."""
        (lo, hi), integer = self._ranges.of_form(form), self._problem.integer
        return lo <= 0 <= hi and not form.const % 1 and all(integer[j] and not a % 1 for j, a in form.terms.items())

    def _product(self, left: Form, right: Form, args: tuple[int, ...], indicator: int, source: object) -> Form:
        """Return a linear form that equals ``left·right``. Short affine factors are multiplied out."""
        short = len(left.terms) * len(right.terms) <= _MAX_PAIRS
        accurate = abs(left.const * right.const) <= tol.LARGEST_CONSTANT and args not in self.kept_apart
        if short and accurate and all(map(self._graph.is_affine, args)):
            total = left.scaled(right.const).add(Form(right.terms), left.const)
            for i, a in left.terms.items():
                for j, b in right.terms.items():
                    total.add_term(self._bilinear(i, j, indicator), a * b)
            return total
        i, j = (self._variable_for(form, indicator, source) for form in (left, right))
        result = self._bilinear(i, j, indicator)
        for numerator, reciprocal in ((i, j), (j, i)):
            atom = self._defining.get(reciprocal)
            if atom and (atom.op, atom.param) == (POW, -1.0) and numerator != atom.left:
                # A quotient w = u / v also gives u = w·v, which has a different envelope.
                self._defining[result].directions = BOTH
                product = self._graph.ref(self._graph.product(Form({result: 1.0}), Form({atom.left: 1.0})))
                self._problem.atoms.append(Atom(numerator, MUL, result, atom.left, 0.0, indicator, BOTH, True, product))
        return Form({result: 1.0})

    def _bilinear(self, i: int, j: int, indicator: int) -> int:
        """Return the auxiliary variable that equals x[i]·x[j]."""
        return self._atom(POW, i, indicator, param=2.0) if i == j else self._atom(MUL, min(i, j), indicator, max(i, j))

    def _variable_for(self, form: Form, indicator: int, source: object) -> int:
        """Return one variable that equals a linear form, as the argument of an atom.

        An argument has to be exact, so the atoms in the form are enforced in both directions from now on.
        """
        for j in form.terms.keys() & self._defining.keys():
            self._defining[j].directions = BOTH
        ref, auxiliaries = self._graph.ref(form), self._auxiliaries[indicator]
        if ref < 0 and ref not in auxiliaries:
            auxiliaries[ref] = j = self._ranges.new_variable(ref)
            self._limited_sums.tighten(j, form)
            self._problem.rows.append(Row(form.terms | {j: -1.0}, -form.const, -form.const, indicator, source))
        return auxiliaries.get(ref, ref)

    def _atom(self, op: int, left: int, indicator: int, right: int = -1, param: float = 0.0) -> int:
        """Return the result variable of an atom, which is added if it is new."""
        ref = self._graph.intern(op, (left, right) if op == MUL else (left,), (), param)
        auxiliaries = self._auxiliaries[indicator]
        if ref not in auxiliaries:
            auxiliaries[ref] = self._ranges.new_variable(ref)
            self._add_atom(Atom(auxiliaries[ref], op, left, right, param, indicator, 0, False, ref))
        return auxiliaries[ref]

    def _add_atom(self, atom: Atom) -> None:
        self._defining[atom.result] = atom
        self._problem.atoms.append(atom)

    def multiply_rows(self) -> None:
        """Add the RLT rows: a linear equation times a variable, or an inequality times its distance from a bound.

        A row is multiplied only by the variables for which all or nearly all of the products are atoms already.
        """
        problem = self._problem
        partners: dict[int, set[int]] = defaultdict(set)
        for atom in self._defining.values():
            if atom.indicator == ALWAYS and (atom.op == MUL or (atom.op, atom.param) == (POW, 2.0)):
                other = atom.right if atom.op == MUL else atom.left
                partners[atom.left].add(other)
                partners[other].add(atom.left)
        added: list[Row] = []
        for row in problem.rows if partners else []:
            if row.indicator != ALWAYS or len(row.terms) < 2 or not row.is_linear() or len(added) >= _MAX_RLT_ROWS:
                continue
            max_new = _MAX_NEW_PRODUCTS if row.lo == row.hi and len(row.terms) > 2 else 0
            counts = Counter(y for j in row.terms for y in partners.get(j, ()))
            for y in sorted(y for y, count in counts.items() if len(row.terms) - count <= max_new):
                added += self._multiplied(row, y)
        problem.rows += added

    def _multiplied(self, row: Row, y: int) -> list[Row]:
        """Return the RLT rows from multiplying a linear row by the variable ``y``."""
        products = Form()
        for j, coef in row.terms.items():
            products.add_term(pair := self._bilinear(j, y, ALWAYS), coef)
            self._defining[pair].directions = BOTH
        if row.lo == row.hi:
            return [Row.of(products.add(Form({y: -row.hi})), 0.0, 0.0, ALWAYS, row.source)]
        rows = []
        for sign, side in ((1.0, row.hi), (-1.0, row.lo)):
            for bound_sign, bound in ((1.0, self._problem.lb[y]), (-1.0, self._problem.ub[y])):
                # The product of sign·(a·x - side) <= 0 and bound_sign·(y - bound) >= 0.
                if abs(side) < INF and abs(bound) < tol.LARGEST_CONSTANT:
                    form = products.scaled(1.0).add(Form({y: -side})).add(Form(row.terms, -side), -bound)
                    rows.append(Row.of(form.scaled(sign * bound_sign), -INF, 0.0, ALWAYS, row.source))
        return rows
