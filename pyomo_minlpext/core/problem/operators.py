"""The operators of the expression graph, and the derivatives, shapes and inverses of the univariate ones.

Intervals and curvature need no rule per operator: they follow from ``shape`` and ``inverse``. In each function here,
``p`` is the exponent of POW. LOG is log(u + p), where p is zero, or tiny if the logarithm has to be finite at zero. The
other operators ignore it.
"""

import math

from pyomo_minlpext.core.compiled import brief_kernel, inner, subroutine

#: The operator codes. Their order matters: those from POW on are univariate, and ``inverse`` indexes a table by them.
SUM, MUL, MAX, POW, ABS, EXP, LOG, SIN, COS, TAN = range(10)
ASIN, ACOS, ATAN, SINH, COSH, TANH, ASINH, ACOSH, ATANH = range(10, 19)
#: The logarithmic mean of u and 1, which is (u - 1) / log(u), continued by its limits 0 at 0 and 1 at 1.
LOG_MEAN = 19
#: Only for atoms: a function of one variable that is made of several operators.
COMPOSITE = 20

#: Sets of operators, with the bit ``1 << op`` for each. A power with a negative or fractional exponent has one more.
ANY, ROOT_OR_POLE = -1, 1 << 21
PERIODIC = 1 << SIN | 1 << COS | 1 << TAN
KINKED = 1 << ABS | 1 << MAX
NOT_POLYNOMIAL = ~(1 << SUM | 1 << MUL | 1 << POW)
#: The operators that have a pole or a limited domain.
PARTIAL = ROOT_OR_POLE | sum(1 << op for op in (LOG, TAN, ASIN, ACOS, ACOSH, ATANH, LOG_MEAN))

#: The name in ``math`` of each univariate operator but POW and LOG_MEAN.
NAMES = {
    ABS: "fabs", EXP: "exp", LOG: "log", SIN: "sin", COS: "cos", TAN: "tan",
    ASIN: "asin", ACOS: "acos", ATAN: "atan", SINH: "sinh", COSH: "cosh", TANH: "tanh",
    ASINH: "asinh", ACOSH: "acosh", ATANH: "atanh",
}  # fmt: skip

INF = math.inf
#: The largest relative error of one rounded operation.
UNIT_ROUNDOFF = 2.0**-53


@inner
def _log_mean(u: float) -> tuple[float, float, float]:
    """The value and the first two derivatives of LOG_MEAN.

    With s = log(u) they are g, (1 - g/u) / s and its derivative, for g = (u - 1) / s. Near u = 1 the derivatives
    cancel, so they come from series for the integrals of t·exp((t - 1)·s) and t·(t - 1)·exp((t - 2)·s) over [0, 1].
    """
    if u == 0.0 or u == INF:
        return (0.0, INF, -INF) if u == 0.0 else (INF, 0.0, 0.0)
    s = math.log(u)
    value = (u - 1.0) / s if s != 0.0 else 1.0
    if not abs(s) < 1.0:
        slope = (1.0 - value / u) / s
        return value, slope, (value / u - 2.0 * slope) / (u * s)
    slope, curvature, term = 0.0, 0.0, 1.0
    for k in range(20):
        slope += term / (k + 2)
        curvature -= term / ((k + 2) * (k + 3))
        term *= s / (k + 1)
    return value, slope / u, curvature / (u * u)


@subroutine
def derivatives(op: int, u: float, p: float) -> tuple[float, float, float]:
    """The value and the first two derivatives of a univariate operator at ``u``. A kink gets a subgradient."""
    if op == POW:
        if p == 2.0:
            return u * u, 2.0 * u, 2.0
        if p == -1.0:
            return 1.0 / u, -1.0 / (u * u), 2.0 / (u * u * u)
        return u**p, p * u ** (p - 1.0), p * (p - 1.0) * u ** (p - 2.0)
    if op == EXP:
        f = math.exp(u)
        return f, f, f
    if op == LOG:
        return math.log(u + p), 1.0 / (u + p), -1.0 / ((u + p) * (u + p))
    if op == LOG_MEAN:
        return _log_mean(u)
    if op == ABS:
        return abs(u), (1.0 if u > 0.0 else -1.0 if u < 0.0 else 0.0), 0.0
    if op == SIN:
        return math.sin(u), math.cos(u), -math.sin(u)
    if op == COS:
        return math.cos(u), -math.sin(u), -math.cos(u)
    if op == TAN:
        f = math.tan(u)
        return f, 1.0 + f * f, 2.0 * f * (1.0 + f * f)
    if op == SINH:
        return math.sinh(u), math.cosh(u), math.sinh(u)
    if op == COSH:
        return math.cosh(u), math.sinh(u), math.cosh(u)
    if op == TANH:
        f = math.tanh(u)
        return f, 1.0 - f * f, -2.0 * f * (1.0 - f * f)
    if op == ATAN:
        d = 1.0 / (1.0 + u * u)
        return math.atan(u), d, -2.0 * u * d * d
    if op == ATANH:
        d = 1.0 / (1.0 - u * u)
        return math.atanh(u), d, 2.0 * u * d * d
    if op == ASINH:
        d = 1.0 / math.sqrt(u * u + 1.0)
        return math.asinh(u), d, -u * d * d * d
    if op == ACOSH:
        d = 1.0 / math.sqrt(u * u - 1.0)
        return math.acosh(u), d, -u * d * d * d
    d = 1.0 / math.sqrt(1.0 - u * u)
    if op == ASIN:
        return math.asin(u), d, u * d * d * d
    return math.acos(u), -d, -u * d * d * d


@brief_kernel
def shape(op: int, p: float) -> tuple[float, float, int, int, int, int]:
    """The domain, monotonicity and curvature of a univariate operator.

    The six results are the lower and upper bound of the domain's closure, the sign of the first derivative left and
    right of zero, and the sign of the second derivative left and right of zero. The periodic functions have no such
    signs, and give zeros.
    """
    if op == POW:
        slope = 1 if p > 0.0 else -1
        curvature = -1 if 0.0 < p < 1.0 else 1
        if p % 1.0 != 0.0:
            return 0.0, INF, slope, slope, curvature, curvature
        if p % 2.0 == 0.0:
            return -INF, INF, -slope, slope, 1, 1
        return -INF, INF, slope, slope, -1, 1
    if op == EXP:
        return -INF, INF, 1, 1, 1, 1
    if op in (LOG, LOG_MEAN):
        return 0.0, INF, 1, 1, -1, -1
    if op in (ABS, COSH):
        return -INF, INF, -1, 1, 1, 1
    if op == SINH:
        return -INF, INF, 1, 1, -1, 1
    if op in (TANH, ATAN, ASINH):
        return -INF, INF, 1, 1, 1, -1
    if op in (ASIN, ATANH):
        return -1.0, 1.0, 1, 1, -1, 1
    if op == ACOS:
        return -1.0, 1.0, -1, -1, 1, -1
    if op == ACOSH:
        return 1.0, INF, 1, 1, -1, -1
    return -INF, INF, 0, 0, 0, 0


@subroutine
def inverse(op: int, f: float, p: float) -> float:
    """The argument at which a univariate operator has the value ``f``, up to sign for even functions and powers."""
    if op == POW:
        return abs(f) ** (1.0 / p)
    if op == ABS:
        return f
    if op == LOG:
        return math.exp(f) - p if p == 0.0 or math.exp(f) > 2.0 * p else math.nan
    if op == LOG_MEAN:
        lo, hi = -700.0, 700.0  # bisection on log(u), which is accurate to the last digits only if that is moderate
        for _ in range(64):
            lo, hi = (0.5 * (lo + hi), hi) if _log_mean(math.exp(0.5 * (lo + hi)))[0] < f else (lo, 0.5 * (lo + hi))
        return math.exp(lo) if abs(lo) < 10.0 else math.nan
    if op == ATAN and abs(f) >= 0.5 * math.pi:  # the tangent would come back from the other side
        return math.nan
    #         EXP  LOG  SIN   COS   TAN   ASIN ACOS ATAN SINH   COSH   TANH   ASINH ACOSH ATANH
    inverses = (LOG, EXP, ASIN, ACOS, ATAN, SIN, COS, TAN, ASINH, ACOSH, ATANH, SINH, COSH, TANH)
    return derivatives(inverses[op - EXP], f, p)[0]
