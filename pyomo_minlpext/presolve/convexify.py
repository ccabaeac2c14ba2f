"""An equivalent problem whose rows are linear, or ``sum of convex terms <= side``. Atoms hold the rest."""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

from pyomo_minlpext.control.settings import Settings
from pyomo_minlpext.presolve.factorable import Factoriser
from pyomo_minlpext.presolve.minorants import convex_minorant
from pyomo_minlpext.presolve.rewrites import REWRITES, convex_as_a_whole
from pyomo_minlpext.problem.curvature import Curvature
from pyomo_minlpext.problem.graph import Form
from pyomo_minlpext.problem.operators import ABS, INF, MAX, MUL, POW
from pyomo_minlpext.problem.pacing import paced
from pyomo_minlpext.problem.problem import ABOVE, ALWAYS, BELOW, Bounds, Problem, Row, literal, truth
from pyomo_minlpext.problem.quadratic import offsets_cancel
from pyomo_minlpext.problem.structures import linear_fraction
from pyomo_minlpext.propagation.probing import Prober

_MOST_REWRITES = 40
#: A fraction is not written as p + q / denominator if p is above this, since the two would cancel.
_LARGEST_CONSTANT = 1e6


class Unproved(NamedTuple):
    """A term that was not proved convex, and the user's constraint or objective that has it."""

    component: Any
    term: str


@dataclass
class Convexification:
    problem: Problem
    #: The same problem without added variables, for local solvers where it is not convex.
    plain: Problem
    #: These have become atoms; or, if the settings say so, have stayed on trust or given way to their bounds.
    unproved: list[Unproved] = field(default_factory=list)
    #: The sources of the bounds on defined variables that were left out. The problem is then only a relaxation.
    dropped: list[object] = field(default_factory=list)
    #: The rules that were used on each source, by its id.
    rules: dict[int, set[str]] = field(default_factory=dict)
    #: The variable that stands for each product of binaries. Its rows make it whole wherever they are.
    conjunctions: dict[tuple[int, ...], int] = field(default_factory=dict)


@dataclass(frozen=True)
class _Place:
    """Where an inequality is enforced, and the box on which it has to be convex."""

    curvature: Curvature
    source: object
    switch: int = ALWAYS
    narrow: bool = False
    rewrites: int = 0
    #: No assumption can make a function convex on both sides.
    two_sided: bool = False


class Convexifier:
    def __init__(self, problem: Problem, prober: Prober, settings: Settings) -> None:
        self._given = problem
        self._problem = problem.with_rows([])
        self._graph = problem.graph
        self._prober, self._settings, self._tolerance = prober, settings, settings.feasibility_tolerance
        self._curvature = Curvature(self._problem)
        self._factoriser = Factoriser(self._problem)
        self._result = Convexification(self._problem, problem.with_rows(list(problem.rows)))
        self._conjunctions = self._result.conjunctions

    def run(self, bounds_of_definitions: list[Row]) -> Convexification:
        problem, result = self._problem, self._result
        result.plain.rows += [row for row in bounds_of_definitions if row.sides()]
        for row in paced(self._given.rows, 8):
            self._row(row)
        place = _Place(self._curvature, problem.objective_source)
        objective = self._graph.substitute(problem.objective, self._fixed(problem.objective.nonlinear_terms()))
        self._domain(objective, place)
        proved, left = self._convex_terms(objective, place)
        problem.objective = self._termwise(proved, left, place)
        if problem.objective.const == -INF:  # relaxed to nothing; the rest still gives a direction
            problem.objective.const = 0.0
        elif left.terms and (minorant := convex_minorant(self._curvature.ranges, objective)):
            above = Form({problem.add_variable(-INF, INF, definition=objective): 1.0})
            for below in (problem.objective, minorant):
                self._emit(below.minus(above), place)
            problem.objective = above
        for row in paced(bounds_of_definitions, 8):
            self._bounds_of_definition(row)
        self._factoriser.multiply_rows()
        return result

    def _bounds_of_definition(self, row: Row) -> None:
        """The bound on the nonconvex side rarely binds, so it is left out of a model that is convex otherwise."""
        place = _Place(self._curvature, row.source)
        self._record(place, "it only defines a variable")
        self._domain(Form(row.terms), place)
        for side in row.sides():
            redundant = self._curvature.ranges.of_form(side)[1] <= 0
            if redundant or self._problem.atoms or not self._curvature.convex_terms(side)[1].terms:
                self._inequality(side, place)
            else:
                self._result.dropped.append(row.source)

    def _row(self, row: Row) -> None:
        problem, switch = self._problem, row.switch
        if switch != ALWAYS and problem.lb[switch >> 1] == problem.ub[switch >> 1]:
            if problem.lb[switch >> 1] != switch & 1:
                return
            row = replace(row, switch=ALWAYS)
        if row.is_linear():
            problem.rows.append(row)
            return
        fixed = self._fixed(row.terms)
        if row.switch != ALWAYS:
            fixed[switch >> 1] = Form(const=float(switch & 1))
        row = Row.of(self._graph.substitute(Form(row.terms), fixed), row.lo, row.hi, row.switch, row.source)
        if row.is_linear():
            problem.rows.append(row)
            return
        place = _Place(self._curvature, row.source, row.switch, two_sided=row.lo > -INF and row.hi < INF)
        self._domain(Form(row.terms), place)
        for side in row.sides():
            self._inequality(side, place)

    def _variables(self, terms: dict[int, float]) -> list[int]:
        return self._graph.variables(terms)

    def _fixed(self, terms: dict[int, float]) -> dict[int, Form]:
        lb, ub = self._problem.lb, self._problem.ub
        return {j: Form(const=lb[j]) for j in self._variables(terms) if lb[j] == ub[j]}

    def _domain(self, form: Form, place: _Place) -> None:
        """The rows that keep the form defined. Tangents alone would only approach them."""
        for argument, first, last in place.curvature.ranges.domain_limits(form.terms):
            for side in Row.of(self._graph.form(argument), first, last).sides():
                proved, left = place.curvature.convex_terms(side)
                if not left.terms:
                    self._emit(proved, place)

    def _inequality(self, form: Form, place: _Place) -> None:
        """Add ``form <= 0``."""
        curvature, deeper = place.curvature, replace(place, rewrites=place.rewrites + 1)
        if form.is_linear():
            return self._emit(form, place)
        lo, hi = curvature.ranges.of_form(form)
        if lo > hi:  # undefined on the whole box
            return self._emit(Form(const=1.0), place)
        redundant = hi <= 1e-3 * self._tolerance
        if redundant and curvature.ranges.is_finite(form.terms):
            return None
        binaries = self._binaries(form.nonlinear_terms())
        if place.switch == ALWAYS and len(binaries) == 1 and self._scales(form, binaries[0]):
            return self._split(form, binaries[0], deeper)
        proved, left = self._convex_terms(form, place)
        if left.terms and redundant and self._has_convex_domain(form, place):
            return None
        if left.terms and place.rewrites < _MOST_REWRITES:
            if place.switch != ALWAYS and not place.narrow:
                return self._on_own_box(form, deeper)
            for rule, rewrite in (REWRITES | {"convex on its equations": self._on_equations}).items():
                other = rewrite(curvature, form)
                if other and self._keeps_domain(form, other, place) and not curvature.convex_terms(other)[1].terms:
                    self._record(place, rule)
                    return self._inequality(other, deeper)
            binaries = self._binaries(form.terms)
            if place.switch == ALWAYS and len(binaries) == 1 and self._is_convex_once_on(form, binaries[0]):
                return self._split(form, binaries[0], deeper)
        if left.terms and (minorant := convex_minorant(curvature.ranges, form)):
            self._emit(minorant, place)
        return self._emit(self._termwise(proved, left, deeper), place)

    def _on_equations(self, curvature: Curvature, form: Form) -> Form | None:
        """The form without the unbounded variables that an equation ties to one other of its variables.

        Terms that only cancel far out, as x² - y² does on a line, have no envelopes to bound them.
        """
        variables, values = self._variables(form.nonlinear_terms()), dict[int, Form]()
        for j in variables:
            for other, value in self._doubletons.get(j, ()) if curvature.ranges.reach(j) == INF else ():
                if other < j and other in variables and other not in values:
                    values[j] = value
        return self._graph.substitute(form, values) if values else None

    @cached_property
    def _doubletons(self) -> dict[int, list[tuple[int, Form]]]:
        """For each variable, the others that a linear equation ties it to, and its value in terms of each."""
        found = defaultdict(list)
        for row in self._given.rows:
            if row.lo == row.hi and row.switch == ALWAYS and len(row.terms) == 2 and row.is_linear():
                (i, a), (j, b) = sorted(row.terms.items())
                found[j].append((i, Form({i: -a / b}, row.hi / b)))
        return found

    def _convex_terms(self, form: Form, place: _Place) -> tuple[Form, Form]:
        proved, left = place.curvature.convex_terms(form)
        if any(self._graph.op(ref) == POW for ref in proved.terms.keys() - form.terms.keys()):
            self._record(place, "quadratic form")
        return proved, left

    def _record(self, place: _Place, *rules: str) -> None:
        self._result.rules.setdefault(id(place.source), set()).update(rules)

    def _has_convex_domain(self, form: Form, place: _Place) -> bool:
        """Whether the rows from ``_domain`` say all about where the form is defined."""
        return self._keeps_domain(form, Form(), place) and all(
            self._graph[ref].param >= 0 or not lo < 0 < hi
            for ref in self._graph.below(form.terms)
            if len(self._graph[ref].args) == 1 and not self._graph[ref].coefs
            for lo, hi in [place.curvature.ranges.of(self._graph[ref].args[0])]
        )

    def _keeps_domain(self, form: Form, other: Form, place: _Place) -> bool:
        """Whether each limit of the domain that ``other`` forgets is convex, and so has its own row."""
        curvature = place.curvature
        limits = set(curvature.ranges.domain_limits(form.terms)) - set(curvature.ranges.domain_limits(other.terms))
        sides = (side for ref, lo, hi in limits for side in Row.of(self._graph.form(ref), lo, hi).sides())
        return not any(curvature.convex_terms(side)[1].terms for side in sides)

    def _binaries(self, terms: dict[int, float]) -> list[int]:
        return [j for j in self._variables(terms) if self._problem.is_binary(j)]

    def _scales(self, form: Form, binary: int) -> bool:
        """Whether the binary multiplies a nonlinear factor, as in a perspective."""
        graph = self._graph
        pairs = (graph[ref].args[::way] for ref in form.terms if graph.op(ref) == MUL for way in (1, -1))
        return any(graph.variables([a]) == [binary] and not graph.is_affine(b) for a, b in pairs)

    def _is_convex_once_on(self, form: Form, binary: int) -> bool:
        """Whether this is a big-M row that is convex, or redundant, on the box of each value of its binary."""
        for value in (0, 1):
            implied = self._implied(literal(binary, value))
            curvature = self._curvature.narrowed(implied or {})
            part = self._graph.substitute(form, {binary: Form(const=float(value))})
            redundant = implied is None or curvature.ranges.of_form(part)[1] <= 1e-3 * self._tolerance
            if not redundant and convex_as_a_whole(curvature, part) is None:
                return False
        return True

    def _split(self, form: Form, binary: int, place: _Place) -> None:
        """One switched row for each value of the binary. A perspective loses its ε this way."""
        self._record(place, "convex for each value of its binary")
        for value in (0, 1):
            part = self._graph.substitute(form, {binary: Form(const=float(value))})
            self._on_own_box(part, replace(place, switch=literal(binary, value)))

    def _on_own_box(self, form: Form, place: _Place) -> None:
        """A switched row has to be convex only on the box that its switch implies."""
        implied = self._implied(place.switch)
        if implied is None:
            return self._emit(Form(const=1.0), place)
        bounds = {j: implied[j] for j in self._variables(form.terms) if j in implied}
        fixed = {j: Form(const=lo) for j, (lo, hi) in bounds.items() if lo == hi}
        narrow = replace(place, curvature=self._curvature.narrowed(bounds), narrow=True)
        # Rows that hold the box, which the simplifications below rely on.
        self._problem.rows += [Row({j: 1.0}, lo, hi, place.switch, place.source) for j, (lo, hi) in bounds.items()]
        form = self._graph.substitute(form, fixed)
        self._domain(form, narrow)
        proved, left = self._curvature.convex_terms(form)
        redundant = narrow.curvature.ranges.of_form(form)[1] <= 1e-3 * self._tolerance
        return self._inequality(form, narrow) if left.terms or redundant else self._inequality(proved, place)

    def _implied(self, switch: int) -> Bounds | None:
        return self._prober.implied(switch) if switch >> 1 < len(self._prober.box.lb) else {}

    def _termwise(self, proved: Form, left: Form, place: _Place) -> Form:
        """A convex form that added variables can bring down to ``proved + left``."""
        graph, total = self._graph, proved.linear_part()
        if left.terms and offsets_cancel(graph, proved.scaled(1.0).add(left)):
            self._factoriser.kept_apart.update(graph[ref].args for ref in left.terms)
        for ref, coef in proved.nonlinear_terms().items():
            self._record(place, *(place.curvature.reasons.get(node, "") for node in graph.below([ref])))
            if graph[ref].op in (ABS, MAX) and coef > 0 and place.rewrites < _MOST_REWRITES:
                total.add_term(self._above_pieces(ref, place), coef)
            elif (fraction := linear_fraction(graph, ref)) and abs(coef * fraction[0]) <= _LARGEST_CONSTANT:
                total.add(graph.power(Form({fraction[2]: 1.0}), -1.0), coef * fraction[1]).const += coef * fraction[0]
            else:
                total.add_term(ref, coef)
        for ref, coef in paced(left.terms.items()):
            binaries = self._binaries({ref: coef})
            can_lift = place.switch == ALWAYS or self._curvature.ranges.is_finite([ref])
            if binaries and can_lift and place.rewrites < _MOST_REWRITES:
                total.add(self._without_binaries(ref, coef, binaries, place), coef)
            else:
                total.add(self._unproved(ref, coef, place), coef)
        return total

    def _stand_in(self, ref: int, curvature: Curvature) -> int:
        lo, hi = curvature.ranges.of(ref)
        return self._problem.add_variable(min(lo, hi), max(lo, hi), definition=Form({ref: 1.0}))

    def _above_pieces(self, ref: int, place: _Place) -> int:
        """A variable above each piece of a maximum or an absolute value: no kink is left."""
        pieces = [self._graph.form(arg) for arg in self._graph[ref].args]
        above = self._stand_in(ref, place.curvature)
        for piece in pieces if self._graph[ref].op == MAX else (pieces[0], pieces[0].scaled(-1.0)):
            self._inequality(piece.minus(Form({above: 1.0})), replace(place, rewrites=place.rewrites + 1))
        return above

    def _without_binaries(self, ref: int, coef: float, binaries: list[int], place: _Place) -> Form:
        """A linear form that bounds the term on the side that ``coef`` asks for, and can meet it."""
        graph, term = self._graph, Form({ref: 1.0})
        self._record(place, "product with a binary")
        if all(graph.op(node) == MUL for node in graph.below([ref])) and binaries == self._variables(term.terms):
            return Form({self._conjunction(binaries, place) if len(binaries) > 1 else binaries[0]: 1.0})
        everywhere = _Place(self._curvature, place.source, rewrites=place.rewrites + 1)
        cases = {j: [graph.substitute(term, {j: Form(const=value)}) for value in (0.0, 1.0)] for j in binaries}
        factors = [j for j, (off, _) in cases.items() if not off.terms and not off.const]
        if len(factors) > 1:
            rest = graph.substitute(term, dict.fromkeys(factors, Form(const=1.0)))
            product = graph.product(Form({self._conjunction(factors, place): 1.0}), rest).scaled(coef)
            return self._termwise(*self._curvature.convex_terms(product), everywhere).scaled(1.0 / coef)
        binary = min(factors or binaries, key=lambda j: len(cases[j][1].terms))
        off, on = cases[binary]
        if not off.terms and not on.terms:
            return Form(const=off.const).add(Form({binary: 1.0}), on.const - off.const)
        if len(binaries) > 4 and not factors and not (on.is_linear() and off.is_linear()):  # too many cases
            return self._unproved(ref, coef, place)
        stand_in = Form({self._stand_in(ref, self._curvature): 1.0})
        for value, case in enumerate((off, on)):
            switched = replace(everywhere, switch=literal(binary, value))
            self._inequality(case.minus(stand_in).scaled(1.0 if coef > 0 else -1.0), switched)
        return stand_in

    def _conjunction(self, binaries: list[int], place: _Place) -> int:
        key = tuple(binaries)
        if key not in self._conjunctions:
            product = Form(const=1.0)
            for j in binaries:
                product = self._graph.product(product, truth(literal(j, 1)))
            both = self._conjunctions[key] = self._problem.add_variable(0.0, 1.0, True, product)
            rows = [Row({both: 1.0, j: -1.0}, hi=0.0, source=place.source) for j in binaries]
            rows.append(Row(dict.fromkeys(binaries, 1.0) | {both: -1.0}, hi=len(binaries) - 1.0, source=place.source))
            self._problem.rows += rows
        return self._conjunctions[key]

    def _emit(self, form: Form, place: _Place) -> None:
        if (form.terms or form.const > self._tolerance) and form.const > -INF:
            row = Row.of(form.scaled(1.0), -INF, 0.0, place.switch, place.source)
            row.convex_on = place.curvature.ranges.given if place.narrow else None
            self._problem.rows.append(row)

    def _unproved(self, ref: int, coef: float, place: _Place) -> Form:
        """Note the failure, and give what stands in for the term."""
        self._result.unproved.append(Unproved(place.source, self._graph.text(ref, self._problem.name)))
        if self._settings.relax_unproved:
            return Form(const=sorted(place.curvature.ranges.of(ref))[coef < 0])
        if self._settings.assume_convex and not place.two_sided:
            return Form({ref: 1.0})
        return self._factoriser.linear(ref, ABOVE if coef > 0 else BELOW, place.switch, place.source)
