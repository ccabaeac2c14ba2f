"""A tiny member of each family of the benchmark, against SCIP after Pyomo's big-M."""

import pyomo.environ as pyo
import pytest
from families import MODELS
from helpers import check_optimum, solve_with_scip

FAMILIES = MODELS["tuning"] | MODELS["confirming"] | MODELS["schedules"]
TINY = {
    "lot_sizing": {"items": 2, "periods": 6},
    "sized_arcs": {"nodes": 4},
    "line_switching": {"buses": 6},
    "row_layout": {"machines": 5},
    "tree_ensemble": {"trees": 5, "depth": 2, "features": 3},
    "battery": {"hours": 3},
    "superstructure": {"stages": 2, "units": 2},
    "reactor_chain": {"stages": 1},
    "supply_chain": {"plants": 2, "warehouses": 4, "customers": 6},
    "freight_rates": {"sources": 2, "sinks": 2},
    "shared_links": {"nodes": 5, "commodities": 3},
    "landings": {"planes": 5},
    "counterfactual": {"inputs": 3, "width": 4},
    "obstacles": {"steps": 7, "count": 2},
    "batch_plant": {"products": 2, "stages": 3},
    "compressors": {"stations": 3},
    "job_shop": {"jobs": 4, "machines": 3},
    "big_m_shop": {"jobs": 4, "machines": 3},
    "open_shop": {"jobs": 3, "machines": 3},
    "flow_shop": {"jobs": 5, "machines": 3},
    "one_machine": {"jobs": 5},
    "parallel_units": {"jobs": 5, "units": 2},
    "floor_plan": {"rooms": 4},
    "squared_delays": {"jobs": 4, "machines": 2},
    "concave_delays": {"jobs": 4, "machines": 2},
}


@pytest.mark.parametrize("family", FAMILIES)
def test_a_tiny_member_has_the_optimum_of_scip(family):
    model = FAMILIES[family](**TINY[family])
    flat = pyo.TransformationFactory("core.logical_to_linear").create_using(model)
    pyo.TransformationFactory("gdp.bigm").apply_to(flat)
    check_optimum(model, solve_with_scip(flat))
