"""The store of nodes, against plain dictionaries and a plain search."""

import pickle
import random
from concurrent.futures import ThreadPoolExecutor

from pyomo_minlpext.core.problem import nodes
from pyomo_minlpext.core.problem.graph import Graph
from pyomo_minlpext.core.problem.nodes import NO_VARIABLE, SEVERAL
from pyomo_minlpext.core.problem.operators import EXP, LOG, MUL, PARTIAL, POW, SUM


def random_graph(count):
    """A graph, and the ref of each node by its fields. Many are repeated. Python hashes -1 and -2 alike."""
    graph, refs, rng, pool = Graph(), {}, random.Random(0), list(range(5))
    for _ in range(count):
        op = rng.choice([SUM, SUM, MUL, POW, EXP, EXP, LOG])
        length = {SUM: rng.randrange(4), MUL: 2}.get(op, 1)
        args = tuple(sorted(rng.sample(pool[: rng.choice([5, 9, len(pool)])], length)))
        coefs = tuple(rng.choice([-1.0, -2.0]) for _ in args) if op == SUM else ()
        fields = op, args, coefs, rng.choice([-1.0, -2.0, 2.0]) if op in (SUM, POW) else 0.0
        assert graph.intern(*fields) == refs.setdefault(fields, ~len(refs))
        pool += [refs[fields]] if refs[fields] not in pool else []
    return graph, refs


def test_each_node_is_stored_once_and_survives_growth_and_pickling(monkeypatch):
    monkeypatch.setattr(nodes, "_MAX_TUPLES", 10)
    graph, refs = random_graph(3000)
    copy = pickle.loads(pickle.dumps(graph))
    assert 1000 < graph.size == len(refs) < 2500
    assert all(graph[ref] == copy[ref] == fields and copy.intern(*fields) == ref for fields, ref in refs.items())


def test_short_and_long_searches_find_what_lies_below():
    graph, refs = random_graph(1500)
    within, heights = {j: {j} for j in range(5)}, dict.fromkeys(range(5), 0)
    for (_, args, _, _), ref in refs.items():
        within[ref] = {ref}.union(*(within[arg] for arg in args))
        heights[ref] = 1 + max((heights[arg] for arg in args), default=0)
        variables = [j for j in within[ref] if j >= 0]
        assert graph.height(ref) == heights[ref]
        assert graph.sole_variable(ref) == (SEVERAL if len(variables) > 1 else max(variables, default=NO_VARIABLE))
    partial = {ref for (op, _, _, param), ref in refs.items() if op == LOG or (op == POW and param < 0)}
    for count in (1, 2, 5, 30, 300):
        roots = random.Random(count).sample(list(within), count)
        found = sorted(set().union(*map(within.get, roots)), reverse=True)
        assert graph.below(roots) == [ref for ref in found if ref < 0]
        assert graph.find(roots, PARTIAL) == [ref for ref in found if ref in partial]
        assert graph.variables(roots) == [j for j in reversed(found) if j >= 0]


def test_threads_that_share_a_graph_get_the_same_refs():
    graph = Graph()
    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(lambda _: [graph.intern(SUM, (j, j + 1), (1.0, 2.0)) for j in range(5000)], range(3)))
    assert found[0] == found[1] == found[2] and graph.size == 5000
