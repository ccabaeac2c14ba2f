"""The components of random graphs, against SciPy's."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyomo_minlpext.core.problem.connectivity import component_labels


@pytest.mark.parametrize("edges", [0, 1, 20, 50, 100, 400])
def test_the_labels_are_those_of_scipy(edges):
    tails, heads = np.random.default_rng(edges).integers(100, size=(2, edges))
    graph = sparse.csr_matrix((np.ones(edges), (tails, heads)), shape=(100, 100))
    assert component_labels(tails, heads, 100).tolist() == connected_components(graph, directed=False)[1].tolist()
