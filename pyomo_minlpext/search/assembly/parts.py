"""The parts that make up the relaxation of a formulation."""

from typing import NamedTuple

from pyomo_minlpext.core.control.control import Control
from pyomo_minlpext.core.propagation.implied_rows import ImpliedRows
from pyomo_minlpext.core.propagation.lagrangian import LagrangianBounds
from pyomo_minlpext.presolve.formulation import Formulation
from pyomo_minlpext.relaxation.conflicts.analysis import ConflictAnalysis
from pyomo_minlpext.relaxation.cuts.convex import ConvexSeparator
from pyomo_minlpext.relaxation.cuts.hulls import HullSeparator
from pyomo_minlpext.relaxation.cuts.separator import Separators
from pyomo_minlpext.relaxation.node.domain import Domain
from pyomo_minlpext.relaxation.node.lp_relaxation import LpRelaxation
from pyomo_minlpext.search.learning.ordering import Ordering


class Parts(NamedTuple):
    """What ``build_parts`` has made, for an algorithm to hand on. No plugin sees this: each is given what it needs.

    All the parts exist from the start. Those that learn during a solve are empty at first.
    """

    formulation: Formulation
    control: Control
    domain: Domain
    relaxation: LpRelaxation
    separators: Separators
    convex: ConvexSeparator
    hulls: HullSeparator
    conflicts: ConflictAnalysis
    lagrangian_bounds: LagrangianBounds
    implied_rows: ImpliedRows
    #: What the learning search works on, if that is to be tried.
    ordering: Ordering | None
