"""A term that is not proved convex, as variables tied by atoms: products of two, and functions of one."""

from collections import Counter, defaultdict

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.problem.graph import Form
from pyomo_minlpext.problem.operators import ABS, INF, MAX, MUL, POW, SUM
from pyomo_minlpext.problem.problem import ALWAYS, BOTH, Atom, Problem, Row
from pyomo_minlpext.problem.ranges import Ranges
from pyomo_minlpext.problem.time_checks import checking_time_limit

#: A product of sums is multiplied out, so that its pairs are shared, unless that gives more than this.
_MAX_PAIRS = 60
#: A linear row is multiplied by a variable only if this few of the products are new.
_MAX_NEW_PRODUCTS = 1
_MAX_RLT_ROWS = 1000


class Factoriser:
    """A term that may be undefined where its row is switched off gets atoms with that switch."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._graph = problem, problem.graph
        self._ranges = Ranges(problem)
        self._forms: dict[int, dict[int, Form]] = defaultdict(dict)
        self._variables: dict[tuple[int, int], int] = {}
        self._atoms: dict[tuple[int, int, int, float, int], Atom] = {}
        self._defining: dict[int, Atom] = {}
        #: The pairs of factors whose row cannot spare the digits that multiplying out would cost.
        self.kept_apart: set[tuple[int, ...]] = set()

    def linear(self, ref: int, side: int, indicator: int, source: object) -> Form:
        """A linear form that equals the term. It needs enforcing only on ``side`` of the term."""
        indicator = ALWAYS if self._ranges.is_finite([ref]) else indicator
        forms = self._forms[indicator]
        for node in self._graph.below([ref], forms):
            forms[node] = self._node(node, indicator, source)
        for j, coef in forms[ref].terms.items():
            if j in self._defining:
                self._defining[j].directions |= side if coef > 0 or side == BOTH else side ^ BOTH
        return forms[ref]

    def _node(self, ref: int, indicator: int, source: object) -> Form:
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
                distance = self._atom(ABS, self._variable(total.minus(form), indicator, source), indicator)
                total = Form({distance: 0.5}).add(total, 0.5).add(form, 0.5)
            return total
        return Form({self._atom(op, self._variable(forms[0], indicator, source), indicator, param=param): 1.0})

    def _product(self, left: Form, right: Form, args: tuple[int, ...], indicator: int, source: object) -> Form:
        short = len(left.terms) * len(right.terms) <= _MAX_PAIRS
        harmless = abs(left.const * right.const) <= tol.LARGEST_CONSTANT and args not in self.kept_apart
        if short and harmless and all(map(self._graph.is_affine, args)):
            total = left.scaled(right.const).add(Form(right.terms), left.const)
            for i, a in left.terms.items():
                for j, b in right.terms.items():
                    total.add_term(self._pair(i, j, indicator), a * b)
            return total
        i, j = (self._variable(form, indicator, source) for form in (left, right))
        result = self._pair(i, j, indicator)
        for top, inverse in ((i, j), (j, i)):
            atom = self._defining.get(inverse)
            if atom and (atom.op, atom.param) == (POW, -1.0) and top != atom.left:
                # w = top / bottom also says top = w·bottom, whose envelope is another.
                self._defining[result].directions = BOTH
                self._problem.atoms.append(Atom(top, MUL, result, atom.left, 0.0, indicator, BOTH, implied=True))
        return Form({result: 1.0})

    def _pair(self, i: int, j: int, indicator: int) -> int:
        return self._atom(POW, i, indicator, param=2.0) if i == j else self._atom(MUL, min(i, j), indicator, max(i, j))

    def _variable(self, form: Form, indicator: int, source: object) -> int:
        """One variable that equals a linear form. As an argument, it has to be right on both sides."""
        for j in form.terms.keys() & self._defining.keys():
            self._defining[j].directions = BOTH
        ref = self._graph.ref(form)
        if ref < 0 and (ref, indicator) not in self._variables:
            self._variables[ref, indicator] = j = self._add(form)
            self._problem.rows.append(Row.of(form.minus(Form({j: 1.0})), 0.0, 0.0, indicator, source))
        return ref if ref >= 0 else self._variables[ref, indicator]

    def _atom(self, op: int, left: int, indicator: int, right: int = -1, param: float = 0.0) -> int:
        key = op, left, right, param, indicator
        if key not in self._atoms:
            atom = Atom(-1, op, left, right, param, indicator, 0)
            atom.result = self._add(atom.value(self._graph))
            self._atoms[key] = self._defining[atom.result] = atom
            self._problem.atoms.append(atom)
        return self._atoms[key].result

    def _add(self, definition: Form) -> int:
        return self._problem.add_variable(*self._ranges.bounds_for(definition), definition=definition)

    def multiply_rows(self) -> None:
        """RLT: a linear equation times a variable, or an inequality times its distance from a bound."""
        problem = self._problem
        partners: dict[int, set[int]] = defaultdict(set)
        for op, i, j, param, indicator in self._atoms:
            if indicator == ALWAYS and (op == MUL or (op, param) == (POW, 2.0)):
                partners[i].add(j if op == MUL else i)
                partners[j if op == MUL else i].add(i)
        added: list[Row] = []
        for row in checking_time_limit(problem.rows if partners else []):
            if row.indicator != ALWAYS or len(row.terms) < 2 or not row.is_linear() or len(added) >= _MAX_RLT_ROWS:
                continue
            allowed = _MAX_NEW_PRODUCTS if row.lo == row.hi and len(row.terms) > 2 else 0
            counts = Counter(y for j in row.terms for y in partners.get(j, ()))
            for y in sorted(y for y, count in counts.items() if len(row.terms) - count <= allowed):
                added += self._multiplied(row, y)
        problem.rows += added

    def _multiplied(self, row: Row, y: int) -> list[Row]:
        products = Form()
        for j, coef in row.terms.items():
            products.add_term(pair := self._pair(j, y, ALWAYS), coef)
            self._defining[pair].directions = BOTH
        if row.lo == row.hi:
            return [Row.of(products.add(Form({y: -row.hi})), 0.0, 0.0, ALWAYS, row.source)]
        rows = []
        for sign, side in ((1.0, row.hi), (-1.0, row.lo)):
            for way, bound in ((1.0, self._problem.lb[y]), (-1.0, self._problem.ub[y])):
                if abs(side) < INF and abs(bound) < tol.LARGEST_CONSTANT:  # sign·(a·x - side) <= 0 <= way·(y - bound)
                    form = products.scaled(1.0).add(Form({y: -side})).add(Form(row.terms, -side), -bound)
                    rows.append(Row.of(form.scaled(sign * way), -INF, 0.0, ALWAYS, row.source))
        return rows
