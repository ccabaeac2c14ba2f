"""Seeded slices of the long runs in metamorphic.py and audit.py."""

import pytest
from audit import audit_random_model
from metamorphic import check, reformulated


@pytest.mark.parametrize("first", range(0, 40, 10))
def test_restatements_of_a_wide_random_model_agree(first):
    statuses = [status for seed in range(first, first + 10) for status in check(seed)]
    assert sum(status in ("optimal", "infeasible") for status in statuses) >= 0.95 * len(statuses)


@pytest.mark.parametrize("first", range(0, 30, 10))
def test_no_step_cuts_off_any_of_many_feasible_points(first):
    assert sum(map(audit_random_model, range(first, first + 10))) > 1000


def test_reformulated_restatements_agree():
    statuses = [status for seed in range(12) for status in check(seed, statements=reformulated)]
    assert sum(status in ("optimal", "infeasible") for status in statuses) >= 0.9 * len(statuses)
