"""The reformulation-linearisation technique for products of binaries: an equation in binaries, times another binary.

Multiplying ``Σ aⱼxⱼ = b`` by y gives ``Σ aⱼzⱼ = b·y``, where zⱼ is the variable of the product xⱼ·y. If y = 1 fixes
xⱼ, as it does for y itself and in an assignment, that product is a multiple of y and needs no variable (Adams and
Johnson, "Improved linear programming-based lower bounds for the quadratic assignment problem"). Inequalities
are left alone, since their products save nodes but no time.
"""

from collections import Counter, defaultdict
from collections.abc import Callable

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.operators import INF
from pyomo_minlpext.core.problem.problem import ALWAYS, Bounds, Problem, Row, literal

#: A row is multiplied by a binary that has products with so many of its variables, and with this share of them.
_MIN_PRODUCTS, _MIN_SHARE = 3, 0.6
#: No further row is multiplied once the new ones have this many terms for each product.
_TERMS_PER_PRODUCT = 6
#: With more products, the new rows make the root's LP so slow that the heuristics which wait for it get no time.
_MAX_PRODUCTS = 10_000


def multiply_binary_rows(
    problem: Problem, rows: list[Row], products: dict[tuple[int, ...], int], implied: Callable[[int], Bounds | None]
) -> list[Row]:
    """Return products of some of the rows with binaries. ``implied`` gives the bounds that a literal implies."""
    if len(products) > _MAX_PRODUCTS:
        return []
    partners: dict[int, dict[int, int]] = defaultdict(dict)
    for factors, result in products.items():
        if len(factors) == 2:
            partners[factors[0]][factors[1]] = partners[factors[1]][factors[0]] = result
    if not partners:
        return []
    added: list[Row] = []
    room = _TERMS_PER_PRODUCT * len(products)
    for row in rows:
        is_equation = row.lo == row.hi and row.indicator == ALWAYS
        if not is_equation or room <= 0 or not all(j >= 0 and problem.is_binary(j) for j in row.terms):
            continue
        counts = Counter(y for j in row.terms for y in partners.get(j, ()))
        for y in sorted(y for y, count in counts.items() if count >= max(_MIN_PRODUCTS, _MIN_SHARE * len(row.terms))):
            found = _multiplied(row, y, partners[y], (implied(literal(y, 1)) or {}) | {y: (1.0, 1.0)})
            added += found
            room -= sum(len(new.terms) for new in found)
    return added


def _multiplied(row: Row, y: int, products: dict[int, int], implied: Bounds) -> list[Row]:
    """The equation times y. A product without a variable lies between y times the bounds of its other factor."""
    known, least, greatest, size = Form(), 0.0, 0.0, 0.0
    for j, coef in row.terms.items():
        if j in products:
            known.add_term(products[j], coef)
        else:
            low, high = sorted(coef * bound for bound in implied.get(j, (0.0, 1.0)))
            least, greatest, size = least + low, greatest + high, size + abs(coef)
    is_exact = all(number % 1 == 0 for number in (*row.terms.values(), row.hi))
    error = 0.0 if is_exact else tol.LONG_SUM_ROUNDING * size
    if least == greatest and is_exact:
        return [Row.of(known.add(Form({y: least - row.hi})), 0.0, 0.0, ALWAYS, row.source)]
    sides = ((1.0, row.hi - least), (-1.0, greatest - row.lo))
    return [
        Row.of(known.scaled(sign).add(Form({y: -side - error})), -INF, 0.0, ALWAYS, row.source)
        for sign, side in sides
        if side < sum(max(sign * coef, 0.0) for coef in known.terms.values())
    ]
