"""Finds a few linking variables without which a problem falls into blocks, and makes each block a problem."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_minlpext.core.compiled import Flags, Floats, Ints
from pyomo_minlpext.core.problem.components import NO_COMPONENT, Components
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.problem import ALWAYS, Box, Problem, Row
from pyomo_minlpext.core.problem.restriction import restrict
from pyomo_minlpext.core.problem.tape import Matrix, ints

#: The most linking variables.
_MAX_LINKING = 40
#: The largest block may hold this share of the variables that need branching.
_LARGEST_SHARE = 0.4
#: More linking variables are taken only if the largest block then shrinks to this share.
_SHRINKAGE = 0.5
#: The blocks must have so many variables to branch on for each linking variable.
_HARD_PER_LINKING = 3
#: They must have so many continuous variables for each continuous linking variable.
_OWN_PER_LINKING = 3
#: A linking variable must occur in this share of them on average.
_LEAST_SHARERS = 0.5


class Block(NamedTuple):
    """A block as a problem, whose first variables are copies of the linking variables at the positions ``shared``."""

    problem: Problem
    shared: Ints
    #: The variables of the whole problem that the others stand for.
    own: Ints


class BlockStructure(NamedTuple):
    """A problem as the least ``constant + cost·x`` plus the blocks' objectives, with ``linking`` variables ``x``."""

    linking: Ints
    is_integer: Flags
    box: Box
    cost: Floats
    constant: float
    #: The linear rows on the linking variables alone, by their positions.
    rows: Matrix
    blocks: list[Block]


def find_blocks(problem: Problem, box: Box, hard: Ints) -> BlockStructure | None:
    """Split a problem without atoms within a box, if that spreads the ``hard`` variables, which need branching."""
    box = Box(box.lb[: problem.size].copy(), box.ub[: problem.size].copy())
    components = Components(problem)
    linking = _linking_variables(components, box, hard)
    if not len(linking):
        return None
    structure = _split(problem, box, components, linking, hard)
    return structure if _has_two_stages(structure) else None


def _has_two_stages(structure: BlockStructure) -> bool:
    """Whether the linking variables are a design that most blocks share, and the blocks have decisions of their own.

    A layout also falls apart without its coordinates, but to branch on those instead of its disjunctions is hopeless.
    """
    blocks = structure.blocks
    sharers = sum(len(block.shared) for block in blocks) / len(structure.linking)
    own = sum(block.problem.integer[len(block.shared) :].count(False) for block in blocks)
    has_own = own >= _OWN_PER_LINKING * np.count_nonzero(~structure.is_integer)
    return bool(has_own and sharers >= _LEAST_SHARERS * len(blocks))


def _linking_variables(components: Components, box: Box, hard: Ints) -> Ints:
    """The linking variables, or none. They are sought among the bounded ones that occur most often."""
    variables, links = components.occurrences()
    may_link = (box.lb < box.ub) & np.isfinite(box.ub - box.lb)
    counts = np.bincount(variables, minlength=len(may_link)) * may_link
    candidates = np.argsort(-counts, kind="stable")[: min(_MAX_LINKING, np.count_nonzero(counts))]
    chosen = candidates[:0]
    allowed = np.inf
    for count in range(1, len(candidates) + 1):
        labels = components.labels(box, candidates[:count])[0][hard]
        sizes = np.bincount(labels[labels != NO_COMPONENT], minlength=1)
        if sizes.max() <= min(allowed, _LARGEST_SHARE * sizes.sum()) and sizes.sum() >= _HARD_PER_LINKING * count:
            chosen = candidates[:count]
            allowed = _SHRINKAGE * sizes.max()
    # A candidate that occurs in one block only belongs to it.
    of_links = components.labels(box, chosen)[1][links]
    return ints(j for j in sorted(chosen) if len(set(of_links[variables == j].tolist()) - {NO_COMPONENT}) != 1)


def _split(problem: Problem, box: Box, components: Components, linking: Ints, hard: Ints) -> BlockStructure:
    """The blocks that are left without these linking variables. The components that need no branching form one."""
    of_variables, of_links = components.labels(box, linking)
    kept = np.append(of_variables[hard], NO_COMPONENT)
    merged = len(of_variables) + len(of_links)
    of_variables, of_links = (np.where(np.isin(labels, kept), labels, merged) for labels in (of_variables, of_links))
    variables, links = components.occurrences()
    is_linking = np.isin(variables, linking)
    shared_by: dict[int, set[int]] = {}
    for link, position in zip(links[is_linking].tolist(), np.searchsorted(linking, variables[is_linking]).tolist()):
        shared_by.setdefault(link, set()).add(position)
    count = len(problem.rows)
    terms = list(problem.objective.terms.items())
    outer_links = np.flatnonzero(of_links == NO_COMPONENT).tolist()
    # A row that the box makes redundant is in no component either, though it may have the blocks' own variables.
    with_own = set(links[of_variables[variables] != NO_COMPONENT].tolist())
    outer_rows = [k for k in outer_links if k < count and k in shared_by and k not in with_own]

    def block(own_links: list[int], own: Ints) -> Block:
        shared = set().union(*(shared_by.get(k, ()) for k in own_links))
        rows = [k for k in own_links if k < count]
        rows += [k for k in outer_rows if shared_by[k] <= shared and k not in rows]
        objective = Form(dict(terms[k - count] for k in own_links if k >= count))
        part = replace(problem, rows=[problem.rows[k] for k in rows], objective=objective)
        positions = ints(sorted(shared))
        return Block(restrict(part, box, np.append(linking[positions], own))[0], positions, own)

    blocks = [block(own_links, own) for own_links, own in components.members(of_variables, of_links)]
    # What is left has only linking and fixed variables. Its linear part needs no block.
    linear_rows = [k for k in outer_rows if problem.rows[k].is_linear() and problem.rows[k].indicator == ALWAYS]
    outer_terms = [k for k in outer_links if k >= count]
    linear_terms = [k for k in outer_terms if terms[k - count][0] >= 0]
    if others := sorted({*outer_rows, *outer_terms} - {*linear_rows, *linear_terms}):
        blocks.append(block(others, ints([])))
    objective = Form(dict(terms[k - count] for k in linear_terms), problem.objective.const)
    rows: list[Row] = [problem.rows[k] for k in linear_rows]
    outer = restrict(replace(problem, rows=rows, objective=objective), box, linking)[0]
    cost = np.array([outer.objective.terms.get(j, 0.0) for j in range(len(linking))])
    return BlockStructure(
        linking, outer.integer_mask(), outer.box(), cost, outer.objective.const, Matrix.of(outer.rows), blocks
    )
