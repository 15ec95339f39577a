import gc
import os
import sys
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from scipy.special import hankel2

import jaxccsi as cs
from jaxccsi.base import devices
from jaxccsi.base.arrays import energy
from jaxccsi.cli.self_checks import random_state
from jaxccsi.forward import helmholtz, hosted, splitting
from jaxccsi.forward.convolution import Convolution
from jaxccsi.forward.operators import LowRank
from jaxccsi.physics.polarizations import PHYSICS, TE
from tests import rod


@pytest.mark.parametrize("tolerance", [1e-2, 1e-5])
@pytest.mark.parametrize("radius", [0.16, 0.55])
@pytest.mark.parametrize("count", [60, 240])
def test_phi_meets_its_tolerance(tolerance, radius, count):
    grid = cs.Grid.square(0.2, 36)
    setup = cs.experiment([2e9], cs.ring(1, 0.5), cs.ring(count, radius, 1))
    problem = cs.Problem.from_measurements(setup, grid, tolerance=tolerance)
    k = 2 * np.pi * 2e9 / 299792458
    x, y = setup.receivers.T[..., None, None]
    distance = np.hypot(grid.x[None, :, None] - x, grid.y[None, None] - y)
    exact = (-0.25j * (k * grid.cell) ** 2 * hankel2(0, k * distance)).reshape(count, -1)
    mixing, patterns = map(np.asarray, problem.receivers.factors(problem.mask.shape))
    compressed = mixing[0] @ patterns[0].reshape(mixing.shape[-1], -1)
    assert np.linalg.norm(compressed - exact, 2) < 5 * tolerance * np.linalg.norm(exact, 2)
    assert np.any(mixing[0], axis=0).sum() < min(count, 80)  # the rest is padding


def test_convolution_is_the_greens_function_and_does_not_wrap():
    grid = cs.Grid(0.0, 0.0, 0.004, (13, 21))
    problem = cs.Problem.from_measurements(rod.experiment().select([2e9], [0]), grid)
    field = np.asarray(problem.green(jnp.zeros_like(problem.incident).at[..., 0, 0].set(1)))[
        0, 0, 0
    ]
    phase = 2 * np.pi * 2e9 / 299792458 * grid.cell
    exact = -0.25j * phase**2 * hankel2(0, phase * np.hypot(*np.indices(grid.shape)).ravel()[1:])
    np.testing.assert_allclose(field.ravel()[1:], exact, rtol=1e-9)


@pytest.mark.parametrize("polarization", ["tm", "te"])
def test_the_gpu_form_of_the_convolution_equals_the_cpu_form(polarization, monkeypatch):
    problem, fields = random_state(polarization, "fft")
    green = problem.green
    arguments = fields.sources, green.kernel, green.permittivities
    monkeypatch.setattr(devices, "CACHED_VALUES", 100)  # so that a CPU takes this stack in pieces
    in_pieces = devices.map_fields(green._apply, *arguments)
    assert rod.error(jax.vmap(green._apply)(*arguments), in_pieces) < 1e-13


def test_edge_average_has_its_transpose():
    pair = TE().to_components, TE().to_cells
    assert cs.check_adjoint(pair[0], jnp.ones((4, 5), complex), pair[1])


def test_dense_operators_pass_the_adjoint_test():
    rng = np.random.default_rng(0)
    green, phi, incident, scattered = (
        rng.normal(size=shape) + 1j * rng.normal(size=shape)
        for shape in ((1, 9, 9), (1, 4, 9), (1, 2, 9), (1, 2, 4))
    )
    problem = cs.Problem.from_matrices([1e9], green, phi, incident, scattered)
    assert cs.check_adjoint(problem.green, problem.incident)
    assert cs.check_adjoint(problem.receivers, problem.incident)
    with pytest.raises(cs.InputError, match=r"phi must be .* \(1, 4, 9\)"):
        cs.Problem.from_matrices([1e9], green, phi[:, :3], incident, scattered)


@pytest.mark.parametrize("polarization", ["tm", "te"])
@pytest.mark.quick
def test_sparse_solve_under_every_transformation(polarization):
    problem, fields = random_state(polarization, "fdfd")
    green, sources = problem.green, fields.sources
    once = green(sources)
    batch = jnp.stack([sources, 2j * sources])
    np.testing.assert_allclose(jax.jit(jax.vmap(lambda j: green(j)))(batch)[1], 2j * once)
    twice, _ = jax.lax.scan(lambda j, _: (green(j), None), sources, length=2)
    np.testing.assert_allclose(twice, green(once))
    check_grads(jax.jit(lambda j: energy(green(j)) ** 2), (sources,), order=2, modes=["rev"])


def test_the_backward_pass_reuses_the_factors(monkeypatch):
    problem, fields = random_state("tm", "fdfd")
    calls, splu = [], helmholtz.splu
    monkeypatch.setattr(helmholtz, "splu", lambda *a, **k: calls.append(a) or splu(*a, **k))
    gradient = jax.grad(lambda j: energy(problem.green(j)))(fields.sources)
    np.testing.assert_allclose(
        gradient.conj(), 2 * problem.green.adjoint(problem.green(fields.sources))
    )
    assert not calls
    problem.green.in_contrast(problem.spread(fields.contrast), fields.sources).block_until_ready()
    assert len(calls) == len(problem.frequencies)  # so the count would have noticed


def test_the_sparse_solve_does_without_jaxs_experimental_callback(monkeypatch):
    problem, fields = random_state("tm", "fdfd")
    expected = problem.green(fields.sources)
    monkeypatch.setitem(sys.modules, "jax.experimental.buffer_callback", None)
    np.testing.assert_allclose(problem.green(fields.sources), expected)


def test_factors_are_freed_with_the_problem():
    gc.collect()
    before = len(hosted._entries)
    problem, fields = random_state("tm", "fdfd")
    assert len(hosted._entries) > before
    del problem, fields
    gc.collect()
    assert len(hosted._entries) == before


def test_double_precision_needs_x64():
    with jax.enable_x64(False), pytest.raises(cs.InputError, match="jax_enable_x64"):
        cs.Problem.from_measurements(rod.data(), rod.GRID, precision="double")


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        (cs.Grid.square(1.2, 100), r"antenna at \(.*\) m lies inside"),
        (cs.Grid.square(0.2, 200_000), r"needs about [\d,.]+ GB .* unit of the cell size"),
        (cs.Grid.square(0.4, 4), "cannot carry the wavelength"),
    ],
)
def test_impossible_grids_are_refused(grid, message):
    with pytest.raises(cs.InputError, match=message):
        cs.Problem.from_measurements(rod.data(), grid)


@pytest.mark.long
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="cores cannot be chosen here")
def test_fdfd_does_not_hang_on_one_core(start):
    script = """
import os
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import jax
import numpy as np
import jaxccsi as cs
from tests import rod
problem = cs.Problem.from_measurements(rod.data(), cs.Grid.square(0.2, 110), solver="fdfd")
apply = jax.jit(lambda green, sources: green(1 + sources))
for _ in range(30):  # an argument that is still being copied moves the work to XLA's threads
    np.asarray(apply(problem.green, np.ones(problem.incident.shape, np.complex64)))
"""
    process = start("-c", script)
    output = process.communicate(timeout=120)[0]
    assert process.returncode == 0, output


def test_shapes_in_annotations_are_checked(problem):
    with pytest.raises(TypeError, match="radiate_adjoint"):
        problem.radiate_adjoint(problem.incident)


@pytest.mark.parametrize(
    ("polarization", "shape", "phase", "background"),
    [
        ("tm", (110, 110), 0.31, cs.Medium()),
        ("tm", (80, 64), 0.4, cs.Medium(40, 1.0)),
        ("te", (64, 56), 0.3, cs.Medium()),
        ("te", (110, 110), 0.02, cs.Medium()),
        ("3d", (32, 32, 32), 0.3, cs.Medium()),
    ],
)
def test_the_split_kernel_meets_its_tolerance_and_stays_symmetric(
    polarization, shape, phase, background
):
    frequencies, dimension = np.array([5e8, 1e9]), len(shape)
    cell = phase / background.wavenumber(frequencies[-1]).real
    grid = cs.Grid.from_corner([0.0] * dimension, cell, shape)
    data = SimpleNamespace(
        polarization=polarization, background=background, frequencies=frequencies, spreads=False
    )
    split, exact = (Convolution.build(grid, data, np.dtype(kind)) for kind in ("c8", "c16"))
    assert split.kernel.periodic.size < 0.6 * exact.kernel.periodic.size
    assert exact.kernel.smooth is None

    size = 2, 2, *PHYSICS[polarization].field_shape(grid), 2
    sources = np.random.default_rng(0).normal(size=size) @ [1, 1j]
    fields = np.asarray(split(jnp.asarray(sources, "c8")))
    assert all(rod.error(*pair) < 1e-5 for pair in zip(fields, exact(sources), strict=True))
    one_way, other_way = (np.sum(sources[:, n] * fields[:, 1 - n]) for n in (0, 1))
    assert abs(one_way - other_way) < 3e-6 * np.linalg.norm(fields)


def test_a_small_volume_is_convolved_by_matrices_as_by_the_fft():
    grid, liquid = cs.Grid.from_corner([0.0] * 3, 0.004, (5, 8, 6)), cs.Medium(20, 0.2)
    data = SimpleNamespace(
        polarization="3d", background=liquid, frequencies=np.array([5e8, 1e9]), spreads=False
    )
    matrices, exact = (Convolution.build(grid, data, np.dtype(kind)) for kind in ("c8", "c16"))
    assert matrices.kernel.periodic is None and exact.kernel.smooth is None
    sources = np.random.default_rng(0).normal(size=(2, 2, 3, 6, 9, 7, 2)) @ [1, 1j]
    assert rod.error(matrices(jnp.asarray(sources, "c8")), exact(sources)) < 2e-6


def test_a_kernel_that_no_split_fits_is_convolved_exactly():
    rough = np.random.default_rng(0).normal(size=(1, 110, 110)) + 0j
    assert splitting.fastest(rough, 0.3, False).smooth is None


def test_low_rank_operator_is_its_matrix():
    rng = np.random.default_rng(0)
    mixing, patterns, sources = (
        jnp.asarray(rng.normal(size=(*shape, 2)) @ [1, 1j])
        for shape in ((2, 5, 3), (2, 3, 1, 4, 6), (2, 7, 1, 4, 6))
    )
    phi = LowRank(mixing, patterns)
    expected = np.einsum("frk,fkcxy,fscxy->fsr", mixing, patterns, sources)
    assert rod.error(phi(sources), expected) < 1e-13 and cs.check_adjoint(phi, sources)
