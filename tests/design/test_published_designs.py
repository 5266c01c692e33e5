import pytest

import rua_jax as rua
from benchmarks.design_problems import PROBLEMS, brute_force, pf_over_target

# Like three-constraints, it has a target for each component.
MARKS = dict.fromkeys(PROBLEMS, pytest.mark.thorough) | {"cantilever": pytest.mark.study}


@pytest.mark.parametrize("name", [pytest.param(name, marks=mark) for name, mark in MARKS.items()])
def test_within_one_per_cent_of_brute_force_with_the_true_pf_under_its_target(name):
    p = PROBLEMS[name]
    # FORM alone would miss the column's target, so this also tests the correction.
    method = rua.FORM(starts=1, check=0) if name == "short-column" else None
    result = rua.optimize_design(p.cost, p.g, p.inputs, p.design, method, target_pf=p.target_pf)
    assert result.cost <= 1.01 * p.cost(brute_force(p, points=15))
    assert pf_over_target(p, result.design).max() <= 1
