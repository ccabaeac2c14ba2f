"""The table of planted faults still fits the source and the tests. Running it is left to planted_faults.py."""

import pytest
from fault_slice import chosen_by
from planted_faults import FAULTS, PACKAGE, ROOT


def test_names_are_distinct():
    assert len({fault.name for fault in FAULTS}) == len(FAULTS)


def test_a_commit_chooses_the_same_faults_each_time_and_every_fault_has_its_turn():
    assert chosen_by("commit") == chosen_by("commit") != chosen_by("another")
    assert {name for commit in range(400) for name in chosen_by(commit)} == {fault.name for fault in FAULTS}


@pytest.mark.parametrize("fault", FAULTS, ids=lambda fault: fault.name)
def test_a_fault_has_one_place_and_its_tests_exist(fault):
    text = (ROOT / PACKAGE / fault.source).read_text(encoding="utf-8")
    assert text.count(fault.snippet) == 1 and fault.replacement != fault.snippet
    compile(text.replace(fault.snippet, fault.replacement), fault.source, "exec")
    assert fault.tests.split()
    for test in fault.tests.split():
        file, _, name = test.partition("::")
        tests = (ROOT / "tests" / file).read_text(encoding="utf-8")
        assert f"\ndef {name.partition('[')[0]}(" in tests or not name, test
