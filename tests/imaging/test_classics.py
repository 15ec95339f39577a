"""The field's other methods, against dense linear algebra and against the truth."""

import numpy as np
import pytest

import jaxccsi as cs
from jaxccsi.imaging.classics import PRESETS, sampling_indicator
from jaxccsi.scene.grid import mesh
from jaxccsi.solvers.polak_ribiere import Subspace
from tests import rod

FREE = cs.Bounds((-np.inf, np.inf), (-np.inf, np.inf))


def dense_phi(problem):
    """(frequency, receiver, cell)."""
    mixing, patterns = problem.receivers.factors(problem.mask.shape)
    return np.asarray(mixing) @ np.reshape(patterns, (*patterns.shape[:2], -1))


def test_born_is_the_tikhonov_solution(problem):
    weights = 1 / np.sqrt(2) / np.linalg.norm(problem.scattered, axis=(1, 2))[:, None, None]
    rows = dense_phi(problem)[:, None] * np.reshape(problem.incident, (2, 3, 1, -1))
    rows *= (weights * np.asarray(problem.mask))[..., None]
    rows = np.concatenate([rows, 1j * rows * np.array([1, 0.5])[:, None, None, None]], -1).reshape(
        -1, 800
    )
    design, data = (
        np.vstack([rows.real, rows.imag]),
        np.ravel(weights * np.asarray(problem.scattered)),
    )
    gradient = design.T @ np.r_[data.real, data.imag]
    weight = 0.01 * np.sum((design @ gradient) ** 2) / (gradient @ gradient)
    real, loss = np.linalg.solve(design.T @ design + weight * np.eye(800), gradient).reshape(
        2, 20, 20
    )
    assert rod.error(rod.invert(problem, cs.born(FREE)).contrast, real + 1j * loss) < 5e-3


@pytest.mark.long
def test_the_distorted_born_iteration_goes_beyond_born(problem):
    first, last = (
        rod.invert(problem, method, noise=0.01).error(rod.PHANTOM)
        for method in (cs.born(), cs.dbim())
    )
    assert last < 0.35 and last < 0.6 * first


def test_back_propagation_is_where_the_authors_start(reference_data):
    stored = np.load(reference_data / "authors_iterates.npz")
    names = "frequencies", "green", "phi", "incident", "scattered"
    result = rod.invert(
        cs.Problem.from_matrices(*(stored[name] for name in names)), cs.back_propagation()
    )
    assert rod.error(result.contrast.ravel(), stored["initial_contrast"]) < 1e-9


@pytest.mark.parametrize("polarization", ["tm", "te"])
def test_linear_sampling_finds_the_shape(polarization):
    setup = cs.experiment([2e9], cs.ring(24, 0.5, 7), cs.ring(24, 0.55), polarization)
    problem = cs.Problem.from_measurements(
        cs.add_noise(cs.exact_cylinder(rod.DISK, setup), 40), rod.GRID
    )
    inside = rod.PHANTOM.image(rod.GRID).permittivity.T > 1.5
    indicator = sampling_indicator(problem)
    assert indicator[inside].mean() > 4 * indicator[~inside].mean()


def test_the_subspace_is_that_of_the_singular_value_decomposition(problem):
    subspace, mask = Subspace.of(problem, 0.2), np.asarray(problem.mask[1, 2])
    phi = dense_phi(problem)[1, mask]
    inverse = np.linalg.pinv(phi, 0.2)
    assert (
        rod.error(
            subspace.determined[1, 2].ravel(), inverse @ np.asarray(problem.scattered)[1, 2, mask]
        )
        < 1e-6
    )
    field = np.ravel(problem.incident[1, 2])
    assert (
        rod.error(subspace.free_part(problem.incident)[1, 2].ravel(), field - inverse @ phi @ field)
        < 1e-6
    )


@pytest.mark.long
def test_the_contraction_changes_the_weights_of_the_state_error_alone(problem):
    fields = problem.fields(
        problem.spread(contrast := problem.contrast_of(rod.PHANTOM)) * problem.incident, contrast
    )
    assert rod.error(cs.cie(beta=1e-9).cost(problem, fields), cs.csi().cost(problem, fields)) < 1e-6
    relative = np.asarray(problem.spread(contrast))
    error = np.asarray(cs.terms.state_error(problem, fields))
    norms = (
        np.abs(x / (1 + 2 * relative)) ** 2
        for x in (error, relative * np.asarray(problem.incident))
    )
    state = np.sum(next(norms).sum(axis=(1, 2, 3, 4)) / next(norms).sum(axis=(1, 2, 3, 4)))
    assert rod.error(cs.cie().terms[1](problem, fields), state) < 1e-6


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "limit"), [("som", 0.4), ("cie", 0.4), ("lsm", 0.9), ("back-propagation", 1)]
)
def test_each_is_reached_by_its_name(name, limit, command):
    assert name in PRESETS
    cs.write(rod.data(), "rod.nc")
    status, output = command(
        "invert", "rod.nc", *rod.OPTIONS, "--method", name, "--iterations", 200
    )
    assert status == 0, output
    result = cs.load("rod_image.nc")
    assert result.solvers == (name,) and result.error(rod.PHANTOM) < limit
    # An error under 1 is had by almost any faint image, so it must also be in the right place.
    weights = np.abs(result.contrast) ** 4
    centre = np.average(mesh(*result.grid.axes), (0, 1), weights)
    assert np.linalg.norm(centre - rod.DISK.centre) < rod.GRID.cell
