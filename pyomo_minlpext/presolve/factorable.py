"""The factorable reformulation: a term that is not proved convex becomes auxiliary variables, defined by atoms.

An atom is ``w = x·y`` or ``w = f(x)``, whose envelopes over a box are known (McCormick, "Computability of global
solutions to factorable nonconvex programs"). A smooth function of one variable is one atom, however many
operators it has. Equal subexpressions share one atom. The reformulation-linearisation
technique (RLT) of Sherali and Adams then multiplies linear rows by variables, which gives linear rows in the atoms'
results.
"""

from collections import Counter, defaultdict

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.operators import ABS, COMPOSITE, INF, LOG, MAX, MUL, POW, SUM
from pyomo_minlpext.core.problem.problem import ALWAYS, BOTH, Atom, Problem, Row
from pyomo_minlpext.core.problem.ranges import Ranges
from pyomo_minlpext.presolve.composites import composites_within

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

    def __init__(self, problem: Problem) -> None:
        self._problem, self._graph = problem, problem.graph
        self._ranges = Ranges(problem)
        #: The linear form that equals each node, by indicator and then by ref.
        self._forms: dict[int, dict[int, Form]] = defaultdict(dict)
        #: The auxiliary variable that equals a linear form, by its ref and the indicator.
        self._variables: dict[tuple[int, int], int] = {}
        #: The atoms, by (op, left, right, param, indicator).
        self._atoms: dict[tuple[int, int, int, float, int], Atom] = {}
        #: The atoms, by their result variable.
        self._defining: dict[int, Atom] = {}
        #: The pairs of factors that must not be multiplied out, since their row would lose too many digits.
        self.kept_apart: set[tuple[int, ...]] = set()

    def linear(self, ref: int, direction: int, indicator: int, source: object) -> Form:
        """Return a linear form that equals the term ``ref``, and add the atoms that this needs.

        ``direction`` says whether the form has to be kept ABOVE the term, BELOW it or BOTH.
        """
        if indicator != ALWAYS and self._ranges.is_finite([ref]):
            indicator = ALWAYS
        forms = self._forms[indicator]
        for node, argument in composites_within(self._ranges, ref, forms).items():
            forms[node] = self._composite(node, argument, source)
        for node in self._graph.below([ref], forms):
            forms[node] = self._node(node, indicator, source)
        for j, coef in forms[ref].terms.items():
            if j in self._defining:
                self._defining[j].directions |= direction if coef > 0 or direction == BOTH else direction ^ BOTH
        return forms[ref]

    def _composite(self, ref: int, argument: int, source: object) -> Form:
        """Return the result of an atom for a composite function. It is defined on the whole box, so it always holds."""
        graph, forms = self._graph, self._forms[ALWAYS]
        if ref not in forms:
            j = self._variable_for(graph.form(argument), ALWAYS, source)
            expression = graph.ref(
                graph.substitute(graph.form(ref), {argument: Form({j: 1.0})} if argument < 0 else {})
            )
            atom = Atom(
                self._add_auxiliary(graph.form(expression)), COMPOSITE, j, -1, 0.0, ALWAYS, 0, False, expression
            )
            forms[ref], self._defining[atom.result] = Form({atom.result: 1.0}), atom
            self._problem.atoms.append(atom)
        return forms[ref]

    def _node(self, ref: int, indicator: int, source: object) -> Form:
        """Return a linear form that equals one node, whose arguments already have theirs."""
        op, args, coefs, param = self._graph[ref]
        forms = [self._forms[indicator][arg] if arg < 0 else Form({arg: 1.0}) for arg in args]
        if op == SUM:
            total = Form(const=param)
            for form, coef in zip(forms, coefs):
                total.add(form, coef)
            return total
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
                self._problem.atoms.append(Atom(numerator, MUL, result, atom.left, 0.0, indicator, BOTH, implied=True))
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
        ref = self._graph.ref(form)
        if ref < 0 and (ref, indicator) not in self._variables:
            self._variables[ref, indicator] = j = self._add_auxiliary(form)
            self._problem.rows.append(Row.of(form.minus(Form({j: 1.0})), 0.0, 0.0, indicator, source))
        return ref if ref >= 0 else self._variables[ref, indicator]

    def _atom(self, op: int, left: int, indicator: int, right: int = -1, param: float = 0.0) -> int:
        """Return the result variable of an atom, which is added if it is new."""
        key = op, left, right, param, indicator
        if key not in self._atoms:
            atom = Atom(-1, op, left, right, param, indicator, 0)
            atom.result = self._add_auxiliary(atom.value(self._graph))
            self._atoms[key] = self._defining[atom.result] = atom
            self._problem.atoms.append(atom)
        return self._atoms[key].result

    def _add_auxiliary(self, definition: Form) -> int:
        return self._problem.add_variable(*self._ranges.bounds_for(definition), definition=definition)

    def multiply_rows(self) -> None:
        """Add the RLT rows: a linear equation times a variable, or an inequality times its distance from a bound.

        A row is multiplied only by the variables for which all or nearly all of the products are atoms already.
        """
        problem = self._problem
        partners: dict[int, set[int]] = defaultdict(set)
        for op, i, j, param, indicator in self._atoms:
            if indicator == ALWAYS and (op == MUL or (op, param) == (POW, 2.0)):
                partners[i].add(j if op == MUL else i)
                partners[j if op == MUL else i].add(i)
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
