"""The results, reports and transformed models that each release pickled still open whole, and still work."""

import gzip
import math
import pickle
from pathlib import Path

import pyomo.environ as pyo
import pyomo.version
import pytest
from helpers import check_optimum, structure

from pyomo_minlpext import ModelError

DISCS = -7 - math.sqrt(2)


def load(version):
    if pyomo.version.version_info < (6, 10, 1):
        pytest.skip("a newer Pyomo wrote the pickles, and this one cannot open its components")
    return pickle.loads(
        gzip.decompress((Path(__file__).parent / "stored" / f"version-{version}.pickle.gz").read_bytes())
    )


@pytest.fixture(params=[1, 2])
def opened(request):
    return load(request.param)


def test_each_prints_as_it_did(opened):
    stored, texts = opened
    assert {name: str(item[1] if isinstance(item, tuple) else item) for name, item in stored.items()} == texts


def test_results_keep_their_figures_and_their_solution(opened):
    results, (m, unloaded) = opened[0]["results"], opened[0]["unloaded results"]
    assert results.extra_info.history[-1].incumbent == results.incumbent_objective == pytest.approx(DISCS, rel=1e-4)
    assert unloaded.extra_info.status == "optimal"
    assert sorted(entry["Value"] for entry in unloaded.solution(0).variable.values())[-1] == pytest.approx(5.707, 1e-2)
    assert m.x[1].value is None


@pytest.mark.parametrize("name", ["strengthen_cuts", "gauge", "tighten_bounds"])
def test_a_transformed_model_solves(opened, name):
    check_optimum(opened[0][name][0], DISCS)


def test_a_reformulated_model_solves():
    check_optimum(load(2)[0]["reformulate"][0], DISCS)


@pytest.mark.parametrize("name", ["reformulate", "strengthen_cuts", "gauge", "tighten_bounds"])
def test_a_transformed_gdp_solves_and_follows_its_price(name):
    m, _ = load(2)[0][f"{name} of a GDP"]
    check_optimum(m, 11)
    m.price = 2
    check_optimum(m, 17)


def test_the_reports_of_a_gdp_keep_their_components():
    stored, _ = load(2)
    m, report = stored["reformulate of a GDP"]
    assert report.block.model() is m
    assert m.huge.binary_indicator_var.name in [binary.name for binary in report.fixed]
    assert "size" in [selection.component.name for selection in stored["analysis of a GDP"].selections]
    assert [row.objective for row in stored["comparison of a GDP"].rows] == pytest.approx([11, 11], rel=1e-4)


def test_added_constraints_map_back_and_a_gauge_evaluates(opened):
    m, report = opened[0]["gauge"]
    assert pyo.TransformationFactory("minlpext.gauge").get_src_constraint(report.rewritten[m.disc[1]]) is m.disc[1]
    assert report.gauges[m.disc[1]].value({"x[0]": 2, "x[1]": 2, "y[0]": 1}) == pytest.approx(1)


@pytest.mark.parametrize("name", ["gauge", "strengthen_cuts", "surrogate"])
def test_an_old_report_reverts_where_it_has_recorded_enough(opened, name):
    m, report = opened[0][name]
    report.revert()
    assert [row.name for row in m.component_data_objects(pyo.Constraint)] == ["disc[1]", "disc[2]", "disc[3]", "one"]
    assert all(row.active for row in m.disc.values())


@pytest.mark.parametrize("name", ["reformulate", "strengthen_cuts of a GDP"])
def test_any_other_says_that_it_cannot(name):
    m, report = load(2)[0][name]
    before = structure(m)
    with pytest.raises(ModelError, match="cannot be reverted"):
        report.revert()
    assert structure(m) == before


def test_a_transformation_can_be_undone(opened):
    m, report = opened[0]["tighten_bounds"]
    report.revert()
    assert m.x[0].bounds == (0, 8)
    m, _ = opened[0]["surrogate"]
    pyo.TransformationFactory("minlpext.surrogate").apply_to(m, reverse=True)
    assert all(row.active for row in m.disc.values())
    check_optimum(m, DISCS)
