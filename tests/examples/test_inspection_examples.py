"""The four examples of Li et al. (2024)."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rua_jax as rua
from tests import inspections as known
from tests.inspections import assert_figures


@functools.cache
def prior(name):
    g, inputs, _ = known.problem(name)
    return rua.failure_distribution(g, inputs, rua.SparseGrid(level=known.LEVELS[name]))


def test_the_printed_tables_of_the_tension_bar():
    g, inputs, (first, second) = known.problem("tension-bar")
    method = rua.SparseGrid(3, inner=rua.FORM(starts=1, check=0), updating="quadrature")
    early = rua.failure_distribution(g, inputs, method).update(first)
    late, nodes = early.update(second), early.nodes
    loads = [28.207, 30.526, 32.714, 34.943, 37.324, 39.999, 43.287]
    assert_allclose(nodes.unknowns["S.mean"], loads, atol=6e-4)
    assert_allclose(nodes.weights[:4], [5.482e-4, 3.076e-2, 0.240, 0.457], rtol=6e-4)
    assert_allclose(nodes.beta, [2.533, 2.264, 2.009, 1.750, 1.474, 1.163, 0.780], atol=6e-4)
    # The printed factors are the likelihood up to a constant.
    factors = [
        [3.404e-5, 1.505e-3, 1.965e-2, 9.860e-2, 1.802e-1, 8.923e-2, 5.086e-3],
        [5.108e-11, 3.400e-7, 1.840e-4, 1.502e-2, 1.763e-1, 1.775e-1, 3.274e-3],
    ]
    raw_moments = [(1.622, 2.661, 4.416), (1.478, 2.203, 3.313)]
    moments = [(1.622, 0.177, -0.044), (1.478, 0.140, -0.172)]
    for k, result in enumerate((early, late)):
        own = result.nodes.factors
        assert_allclose(own, factors[k] / (nodes.weights @ factors[k]), rtol=2e-3)
        raw = [nodes.weights @ (own * nodes.beta**power) for power in (1, 2, 3)]
        assert_allclose(raw, raw_moments[k], atol=6e-4)
        law = result.beta
        assert_allclose([law.mean, law.std, law.skewness], moments[k], atol=6e-4)
        assert_figures(result, known.PRINTED["tension-bar"][k], 1e-4)


@pytest.mark.parametrize(
    "name",
    [
        "tension-bar",
        pytest.param("corroded-beam", marks=pytest.mark.thorough),
        pytest.param("two-mass-oscillator", marks=pytest.mark.study),
        pytest.param("dome", marks=pytest.mark.study),
    ],
)
def test_both_updates_are_within_two_per_cent(name):
    result = prior(name)
    assert len(result.nodes.beta) == known.GRID_SIZES[name]
    assert_figures(result, known.BRUTE_FORCE[name][0], 0.02)
    references = known.REFERENCE.get(name, known.BRUTE_FORCE[name][1:])
    for data, reference in zip(known.inspections(name), references, strict=True):
        result = result.update(data)
        assert_figures(result, reference, 0.02)


@pytest.mark.thorough
@pytest.mark.parametrize("rows", known.BEAM_ROWS)
@pytest.mark.parametrize(
    ("table", "references"),
    [(known.repeated_beams, known.REPEATED_BEAMS), (known.simulated_beams, known.SIMULATED_BEAMS)],
    ids=["repeated", "simulated"],
)
def test_the_beam_stays_right_as_data_grow(table, references, rows):
    result = prior("corroded-beam").update(table(rows))
    assert_figures(result, references[rows], 0.05)
    assert_allclose(result.quantile([0.05, 0.5]), references[rows][3:5], rtol=0.05)
    assert result.beta.std == pytest.approx(references[rows].beta_std, rel=0.05)


@pytest.mark.thorough
def test_the_papers_quadrature_refuses_once_it_is_unsound():
    def update(rows):
        return prior("corroded-beam").update(known.repeated_beams(rows), updating="quadrature")

    assert_figures(update(1), (0.0661, 0.0887, 0.1635), 0.01)
    assert_figures(update(2), (0.1518, 0.2070, 0.3021), 0.01)
    with pytest.raises(rua.AnalysisError, match=r"beta at 0\.1\d, where the posterior gives 0\.37"):
        update(5)
    # At six the variance is zero to within the noise of the indices, and may have either sign.
    assert (
        not prior("corroded-beam")
        .update(known.repeated_beams(6), updating="quadrature", throw=False)
        .ok
    )
    with pytest.raises(rua.AnalysisError, match="variance of beta comes out negative") as caught:
        update(7)
    assert np.isnan(caught.value.result.mean)
