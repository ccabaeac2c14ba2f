"""What each solver can take, as far as that decides the formulation."""

from typing import NamedTuple


class SolverTraits(NamedTuple):
    """The kinds of row that suit a solver."""

    #: It recognises second-order cones.
    takes_cones: bool
    #: It solves nonconvex models to global optimality.
    takes_products: bool
    #: It has no branch and cut of its own on the nonlinear model, so that cuts from outside save it work.
    gains_from_cuts: bool
    #: It finds by itself the perspective of a row whose variables a binary switches off.
    finds_perspectives: bool = False


#: By a word in the solver's name.
_KNOWN = {
    ("gurobi",): SolverTraits(True, True, False),
    ("scip", "minlpext"): SolverTraits(True, True, False, finds_perspectives=True),
    ("cplex", "mosek", "xpress", "copt"): SolverTraits(True, False, False),
    ("baron", "couenne", "antigone", "maingo"): SolverTraits(False, True, True),
    ("mindtpy", "shot", "bonmin", "ipopt", "knitro", "dicopt"): SolverTraits(False, False, True),
    ("highs", "cbc", "glpk"): SolverTraits(False, False, True),
}
#: For a solver that is not named. Without products, a model that has no finite M could only be refused.
ANY_SOLVER = SolverTraits(False, True, True)


def traits_of(solver: str) -> SolverTraits | None:
    """The traits of a solver by any of its names in Pyomo, such as "gurobi_direct", or None if it is not known."""
    return next((traits for words, traits in _KNOWN.items() if any(word in solver.lower() for word in words)), None)
