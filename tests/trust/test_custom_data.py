"""The verdict goes by the data that the method fitted."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxccsi as cs
from jaxccsi.forward.simulation import misfit, predict
from jaxccsi.trust.verdict import custom_data_terms, custom_misfit
from tests import rod

pytestmark = pytest.mark.filterwarnings("ignore::jaxccsi.QualityWarning")


def as_data_term(function, **options):
    return cs.csi().with_term(function, **options).without_term("data")


@pytest.fixture(scope="module")
def phaseless(problem):
    """A problem whose phases are random, and a method that does not look at them."""
    incident = rod.data().incident / problem.scale
    amplitudes = np.abs(incident + np.asarray(problem.scattered))
    phases = np.exp(2j * np.pi * np.random.default_rng(0).random(amplitudes.shape))

    def amplitude_error(problem, fields):
        return jnp.where(problem.mask, jnp.abs(incident + fields.received) - amplitudes, 0)

    method = as_data_term(amplitude_error, residual=True)
    return problem.with_scattered(amplitudes * phases - incident), method


@pytest.mark.parametrize(("share", "verdict"), [(1.0, "plausible"), (0.3, "false")])
def test_a_phaseless_image_is_judged_by_its_amplitudes(phaseless, share, verdict):
    problem, method = phaseless
    start = share * problem.contrast_of(rod.PHANTOM)
    result = rod.invert(problem, method, 1, initial=start, assess=True)
    assert result.assessment.verdict == verdict
    assert len(result.assessment.warnings) == (verdict == "false")


def test_discrepancy_and_deviations_heed_the_term_too(phaseless):
    problem, method = phaseless
    options = {"initial": rod.PHANTOM, "noise": 0.05, "stop": cs.Discrepancy(every=1)}
    with pytest.warns(cs.QualityWarning, match="no standard deviations"):
        result = rod.invert(problem, method, 5, uncertainty=True, **options)
    assert len(result.cost) == 1 and result.permittivity_std is None


def test_a_rewritten_data_term_gives_the_plain_misfit(problem):
    contrast = 0.6 * problem.contrast_of(rod.PHANTOM)
    prediction = predict(problem, contrast)
    for error in (cs.terms.data_error, cs.terms.cross_error):
        method = as_data_term(lambda p, f, error=error: error(p, f), residual=True)
        own = custom_misfit(problem, custom_data_terms(problem, method), contrast, prediction)
        np.testing.assert_allclose(own, misfit(problem, prediction.data))


def test_other_terms_are_no_data_terms(problem):
    def size(problem, fields):
        return jnp.sum(jnp.abs(fields.contrast) ** 2)

    def echo(problem, fields):
        return jnp.sum(jnp.abs(fields.received) ** 2)

    assert custom_data_terms(problem, cs.cc_csi().with_term(echo)) == []
    method = cs.csi().with_term(size).with_term(echo).with_weight("data", 0)
    assert [term.name for term in custom_data_terms(problem, method)] == ["echo"]
