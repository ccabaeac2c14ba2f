"""The state of the node loop: its steps, what it can ask of Python, and all the arrays that it works on."""

import enum
from collections.abc import Sequence
from typing import NamedTuple

from pyomo_minlpext.core.compiled import Floats
from pyomo_minlpext.core.problem.screening import Screen
from pyomo_minlpext.relaxation.node.lp_kernels import LpArrays
from pyomo_minlpext.relaxation.node.propagation import DomainArrays
from pyomo_minlpext.relaxation.node.saved_bases import SavedBases
from pyomo_minlpext.search.branching.lock_rounding import LockRounding
from pyomo_minlpext.search.branching.multiway import Multiway
from pyomo_minlpext.search.branching.reliability import Reliability
from pyomo_minlpext.search.branching.spatial import Spatial
from pyomo_minlpext.search.tree.branchings import RuleList
from pyomo_minlpext.search.tree.node_chains import NodeChains
from pyomo_minlpext.search.tree.node_store import NodeStore
from pyomo_minlpext.search.tree.separation import SeparatorArrays


class Step(enum.IntEnum):
    """The steps of the work on a node, in their usual order. ``node_loop`` says what each does."""

    PROPAGATE = enum.auto()
    SOLVE = enum.auto()
    REFINE = enum.auto()
    SOLVE_IF_CUT = enum.auto()
    TAKE_BOUND = enum.auto()
    CUT_BY_CHAINS = enum.auto()
    FIX = enum.auto()
    RESTORE_BASIS = enum.auto()
    BRANCH = enum.auto()
    PREPARE_TRIAL = enum.auto()
    BOUND_TRIAL = enum.auto()
    RECORD_TRIAL = enum.auto()
    CUT_FOR_CHILDREN = enum.auto()
    SAVE_BASIS = enum.auto()
    ENFORCE = enum.auto()
    SOLVE_IF_ENFORCED = enum.auto()
    PRUNED = enum.auto()
    DONE = enum.auto()


class Request(enum.IntEnum):
    """What the loop can ask of Python. ``NodeRequests`` has a method for each."""

    NONE = 0
    RUN_PROPAGATORS = enum.auto()
    SOLVE_RELAXATION = enum.auto()
    SOLVE_TRIAL = enum.auto()
    RUN_SEPARATORS = enum.auto()
    ASK_RULE = enum.auto()
    RUN_HEURISTICS = enum.auto()
    EXAMINE_POINT = enum.auto()
    SETTLE_POINT = enum.auto()
    BRANCH_AFTER_FAILURE = enum.auto()


class LoopState:
    """Where the loop stands within the current node."""

    #: The step that comes next, and what Python has to do before it.
    step: int
    request: int
    #: The result of the last relaxation, as ``solve_lp`` gives it.
    result: int
    #: The rounds of envelopes that may follow before that bound is taken, and the bound before the last of them.
    envelope_rounds: int
    bound_before: float
    #: How many bounds the node has taken, what the last has gained, and whether a round of chain cuts came after it.
    bounds_taken: int
    gain: float
    has_chain_cuts: bool
    #: The number of integers that are worth branching on, and the position in the list of the rule that is asked.
    fractional: int
    rule: int
    #: The number of bound changes of the child that strong branching tries.
    trial_changes: int
    #: The node's integral points so far, and the number of the last one that Python has examined.
    integral_points: int
    examined: int
    #: The limits of the last round of cuts, and the number that it added.
    efficacy: float
    max_cuts: int
    cuts: int
    #: These two outlast the node: the rounds until an interpreted separator is due, and the root's last bound.
    separators_wait: int
    root_bound: float


class Points(NamedTuple):
    """The arrays by variable that the loop keeps between its steps."""

    #: The last optimum of a relaxation within the node's box, and the point to go on from, which may be rounded.
    relaxed: Floats
    x: Floats
    #: The integral point before that.
    previous: Floats
    #: The root's box and reduced costs, which tighten the global box after each new incumbent.
    root_lb: Floats
    root_ub: Floats
    root_reduced: Floats


class Orders:
    """What Python asks of the loop's next call."""

    #: Whether the node's relaxation is the LP, and whether any interpreted propagator is active.
    relaxes_by_lp: bool
    has_propagators: bool
    #: Whether a heuristic waits for a node with a fractional point, and for one with an integral point.
    wants_fractional: bool
    wants_integral: bool
    #: No node is begun once there have been this many, and no plunge after this much work.
    last_node: float
    work_for_plunges: float
    #: The call ends after this much work or so many steps, even within a node.
    max_work: float
    max_steps: int


class NodeLoop(NamedTuple):
    """Everything that the loop works on."""

    store: NodeStore
    lp: LpArrays
    domain: DomainArrays
    state: Sequence[LoopState]
    orders: Sequence[Orders]
    nonconvex: bool
    points: Points
    bases: SavedBases
    separators: SeparatorArrays
    chains: NodeChains
    rounding: LockRounding
    screen: Screen
    rules: RuleList
    multiway: Multiway
    reliability: Reliability
    spatial: Spatial
