"""The linear solve with a Gaussian prior, against the formulas in the space of the data."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from jaxccsi.base.gaussian import Gaussian, normal_matrix


@pytest.mark.parametrize("is_diagonal", [False, True])
def test_mean_covariance_and_evidence(is_diagonal):
    rng = np.random.default_rng(0)
    design = np.diag(rng.normal(size=5)) if is_diagonal else rng.normal(size=(8, 5))
    data, deviation, centre = (
        rng.normal(size=len(design)),
        rng.uniform(0.1, 9, 5),
        rng.normal(size=5),
    )
    normal = (design.T @ design).diagonal() if is_diagonal else design.T @ design
    prior = np.diag(deviation**2)
    spread = design @ prior @ design.T + np.eye(len(design))
    gain = prior @ design.T @ np.linalg.inv(spread)

    found = Gaussian.posterior(normal, design.T @ data, deviation, centre)
    np.testing.assert_allclose(found.mean, centre + gain @ (data - design @ centre))
    covariance = np.diag(found.covariance) if is_diagonal else found.covariance
    np.testing.assert_allclose(covariance, prior - gain @ design @ prior, atol=1e-10)
    with_signal, without = (
        multivariate_normal.logpdf(data, cov=c) for c in (spread, np.eye(len(data)))
    )
    evidence = Gaussian.posterior(normal, design.T @ data, deviation).log_evidence
    assert evidence == pytest.approx(with_signal - without)


def test_data_far_sharper_than_the_prior_do_not_break_the_factorization():
    rng = np.random.default_rng(0)
    design = (1e9 * rng.normal(size=(400, 5)) @ rng.normal(size=(5, 200))).astype(np.float32)
    variances = Gaussian.posterior(normal_matrix(design)).covariance.diagonal()
    assert ((variances > 0) & (variances < 1)).all()
