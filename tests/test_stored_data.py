"""What each release pickled still opens whole and still works, wherever the package's classes are by now."""

import copy
import dataclasses
import gzip
import io
import math
import os
import pickle
import re
import runpy
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import pyomo.environ as pyo
import pyomo.version
import pytest
from helpers import check_optimum, structure
from pyomo.contrib.solver.common.factory import SolverFactory

from pyomo_minlpext import ModelError, Progress, stored
from pyomo_minlpext.old_pickles import OLD_NAMES

DISCS = -7 - math.sqrt(2)
FOLDER = Path(__file__).parent / "stored"
MAKE = runpy.run_path(FOLDER / "make.py")
VERSIONS = range(1, stored.VERSION + 1)


def written_by(version):
    if pyomo.version.version_info < (6, 10, 1):
        pytest.skip("a newer Pyomo wrote the pickles, and this one cannot open its components")
    return gzip.decompress((FOLDER / f"version-{version}.pickle.gz").read_bytes())


def load(version):
    return pickle.loads(written_by(version))


@pytest.fixture(params=VERSIONS)
def opened(request):
    return load(request.param)


@pytest.fixture(scope="module")
def fresh():
    return MAKE["everything"](stored.VERSION)


def check_whole(objects, descriptions):
    assert MAKE["differences"](descriptions, MAKE["descriptions"](objects)) == []


def test_each_prints_as_it_did_and_has_all_its_attributes(opened):
    check_whole(*opened)


def names_and_kinds(data):
    """The package's names in a pickle, and the kinds that it restores."""
    names, kinds = set(), set()

    def restore(version, kind, *fields):
        kinds.add(kind)
        return stored.restore(version, kind, *fields)

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            if module.startswith("pyomo_minlpext"):
                names.add(f"{module}.{name}")
            found = super().find_class(module, name)
            return restore if found is stored.restore else found

    Recorder(io.BytesIO(data)).load()
    return names, kinds


def test_a_new_pickle_names_no_internal_class(fresh):
    names, kinds = names_and_kinds(pickle.dumps([fresh, pyo.SolverFactory("minlpext"), SolverFactory("minlpext")]))
    assert names == {"pyomo_minlpext.stored.restore", "pyomo_minlpext.errors.FormatError"}
    assert kinds == set(stored.CLASSES)


@pytest.mark.parametrize("factory", [pyo.SolverFactory, SolverFactory], ids=["classic", "new"])
@pytest.mark.parametrize("copied", [copy.deepcopy, lambda solver: pickle.loads(pickle.dumps(solver))])
def test_a_solver_that_has_been_used_is_copied_with_its_options(factory, copied, capsys):
    solver = factory("minlpext", time_limit=30, tee=True, solver_options={"seed": 3})
    solver.options["algorithm"] = "esh"
    solver.solve(MAKE["plant"]())
    twin = copied(solver)
    capsys.readouterr()
    results = twin.solve(MAKE["plant"]())
    assert (type(twin), twin.name, twin.config.time_limit, twin.config.seed) == (type(solver), "minlpext", 30, 3)
    assert (twin.options, results.incumbent_objective) == ({"algorithm": "esh"}, pytest.approx(11, rel=1e-4))
    assert "Status:    optimal" in capsys.readouterr().out


def test_the_old_files_hold_every_old_name():
    names = names_and_kinds(written_by(1))[0] | names_and_kinds(written_by(2))[0]
    listed = {f"pyomo_minlpext.{module}.{name}" for module, classes in OLD_NAMES.items() for name in classes}
    assert names - {"pyomo_minlpext.errors.FormatError"} == listed


def test_new_objects_are_whole_after_a_pickle_or_a_copy(fresh):
    objects, descriptions = fresh
    # Pyomo's classic results print their empty sections too after a copy, and in some versions after a pickle.
    expected = {
        name: {"attributes": shown["attributes"]} if "results" in name else shown
        for name, shown in descriptions.items()
    }
    check_whole(pickle.loads(pickle.dumps(objects)), expected)
    check_whole(copy.deepcopy(objects), expected)


def test_an_old_object_can_be_stored_again(opened):
    data = pickle.dumps(opened)
    assert names_and_kinds(data)[0] == {"pyomo_minlpext.stored.restore", "pyomo_minlpext.errors.FormatError"}
    objects, descriptions = pickle.loads(data)
    check_whole(objects, descriptions)
    m, report = objects["tighten_bounds"]
    report.revert()
    assert m.x[0].bounds == (0, 8)


AFTER_THE_MOVE = """
import gzip, pickle, runpy, sys
from pathlib import Path

# An editable installation would find the modules in their old places.
sys.meta_path = [finder for finder in sys.meta_path if "editable" not in repr(finder).lower()]
# Some tools import a package anew, which leaves two import hooks.
import pyomo_minlpext
for name in [name for name in sys.modules if name.startswith("pyomo_minlpext")]:
    del sys.modules[name]
folder = Path(sys.argv[1])
for path in sorted(folder.glob("*.pickle.gz")):
    objects, descriptions = pickle.loads(gzip.decompress(path.read_bytes()))
    make = runpy.run_path(folder / "make.py")
    print(make["differences"](descriptions, make["descriptions"](objects)))
    m, report = objects["tighten_bounds"]
    report.revert()
    print(m.x[0].bounds, type(objects["analysis"]).__module__, type(objects["analysis"]).__name__)
"""


def test_all_open_after_every_folder_has_moved_and_a_class_is_renamed(tmp_path):
    written_by(1)
    source = Path(stored.__file__).parent
    folders = "|".join(path.parent.name for path in source.glob("*/__init__.py"))
    package = tmp_path / "pyomo_minlpext"
    for path in source.rglob("*.py"):
        text = path.read_text(encoding="utf-8")
        if path.name != "old_pickles.py":
            text = re.sub(rf"\bpyomo_minlpext\.({folders})\b", r"pyomo_minlpext.moved.\1", text)
            text = re.sub(r"\bAnalysis\b", "Findings", text)
        target = package / ("" if path.parent == source else "moved") / path.relative_to(source)
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_text(text, encoding="utf-8")
    # Some old names now belong to other things: a module that lacks the class, and a module in place of a folder.
    (package / "reports").mkdir()
    for name in ("moved/__init__.py", "reports/__init__.py", "reports/table.py", "solver.py"):
        (package / name).touch()
    environment = os.environ | {"PYTHONPATH": str(tmp_path), "NUMBA_DISABLE_JIT": "1"}
    command = [sys.executable, "-c", AFTER_THE_MOVE, str(FOLDER)]
    run = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    moved = stored.class_of("analysis").__module__.replace("pyomo_minlpext", "pyomo_minlpext.moved")
    assert run.stdout == f"[]\n(0, 8) {moved} Findings\n" * len(VERSIONS), run.stderr


def test_a_pickle_of_a_newer_release_says_so(monkeypatch):
    progress = Progress(1.0, 2, 3, None, 0.0, math.inf, None)
    with monkeypatch.context() as patch:
        patch.setattr(stored, "VERSION", stored.VERSION + 1)
        data = pickle.dumps(progress)
    with pytest.raises(pickle.UnpicklingError, match=r"newer release.*Upgrade"):
        pickle.loads(data)
    with pytest.raises(pickle.UnpicklingError, match="newer release"):
        pickle.loads(pickle.dumps(progress).replace(b"progress", b"forecast"))


@dataclasses.dataclass
class LaterReport:
    name: str
    seconds: float = 0.5
    remarks: list = dataclasses.field(default_factory=list)


class LaterBound(NamedTuple):
    is_strict: bool = False
    value: float = 0.0
    side: str = ""


def test_a_new_field_needs_only_a_default(fresh, monkeypatch):
    explanation = fresh[0]["explanation"]
    data = pickle.dumps(explanation)
    for kind, later in (("explanation", LaterReport), ("conflicting bound", LaterBound)):
        monkeypatch.setitem(stored.CLASSES, kind, f"{__name__}:{later.__name__}")
    monkeypatch.setattr(LaterReport, "__setstate__", type(explanation).__setstate__, raising=False)
    later = pickle.loads(data)
    assert later == LaterReport("discs", 0.5, [])
    assert later.bounds == [LaterBound(False, 8, "upper")]


def test_a_class_that_has_moved_without_its_line_is_refused():
    with pytest.raises(LookupError, match=r"no line for .*LaterReport"):
        stored.stored(LaterReport)


class OwnProgress(Progress):
    pass


def test_a_users_subclass_keeps_its_class():
    own = OwnProgress(1.0, 2, 3, None, 0.0, math.inf, None)
    assert pickle.loads(pickle.dumps(own)) == own


def test_results_keep_their_figures_and_their_solution(opened):
    results, (m, unloaded) = opened[0]["results"], opened[0]["unloaded results"]
    assert results.extra_info.history[-1].incumbent == results.incumbent_objective == pytest.approx(DISCS, rel=1e-4)
    assert unloaded.extra_info.status == "optimal"
    assert sorted(entry["Value"] for entry in unloaded.solution(0).variable.values())[-1] == pytest.approx(5.707, 1e-2)
    assert m.x[1].value is None
    assert any(entry["Dual"] for entry in unloaded.solution(0).constraint.values())


@pytest.mark.parametrize("name", ["strengthen_cuts", "gauge", "tighten_bounds"])
def test_a_transformed_model_solves(opened, name):
    check_optimum(opened[0][name][0], DISCS)


@pytest.mark.parametrize("version", VERSIONS[1:])
def test_a_reformulated_model_solves(version):
    check_optimum(load(version)[0]["reformulate"][0], DISCS)


@pytest.mark.parametrize("name", ["reformulate", "strengthen_cuts", "gauge", "tighten_bounds"])
def test_a_transformed_gdp_solves_and_follows_its_price(name):
    m, _ = load(2)[0][f"{name} of a GDP"]
    check_optimum(m, 11)
    m.price = 2
    check_optimum(m, 17)


def test_a_stored_model_still_computes_its_m_and_checks_its_premises():
    objects, _ = load(3)
    m, report = objects["reformulate of a GDP"]
    m.least_cost = 7
    check_optimum(m, 13)
    report.revert()
    assert structure(m) == structure(MAKE["plant"]())
    m, _ = objects["tighten_bounds of a GDP"]
    m.demand = 1
    with pytest.raises(ModelError, match="'demand' has changed"):
        pyo.SolverFactory("minlpext").solve(m)


def test_the_reports_of_a_gdp_keep_their_components():
    objects, _ = load(2)
    m, report = objects["reformulate of a GDP"]
    assert report.block.model() is m
    assert m.huge.binary_indicator_var.name in [binary.name for binary in report.fixed]
    assert "size" in [selection.component.name for selection in objects["analysis of a GDP"].selections]
    assert [row.objective for row in objects["comparison of a GDP"].rows] == pytest.approx([11, 11], rel=1e-4)


def test_added_constraints_map_back_and_a_gauge_evaluates(opened):
    m, report = opened[0]["gauge"]
    assert pyo.TransformationFactory("minlpext.gauge").get_src_constraint(report.rewritten[m.disc[1]]) is m.disc[1]
    assert report.gauges[m.disc[1]].value({"x[0]": 2, "x[1]": 2, "y[0]": 1}) == pytest.approx(1)


def test_an_old_surrogate_report_reverts(opened):
    m, report = opened[0]["surrogate"]
    report.revert()
    assert [row.name for row in m.component_data_objects(pyo.Constraint)] == ["disc[1]", "disc[2]", "disc[3]", "one"]
    assert all(row.active for row in m.disc.values())


@pytest.mark.parametrize("name", ["reformulate", "strengthen_cuts", "gauge"])
def test_an_old_report_that_had_no_revert_says_that_it_cannot(name):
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
