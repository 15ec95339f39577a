"""Every with_… agrees with a problem that was built afresh."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxccsi as cs
from tests import rod, tank

OPTIONS = {"calibration": "none", "tolerance": 1e-8}
CASES = {
    "air": (rod.data, rod.GRID, rod.PHANTOM),
    "walled tank in TE": (lambda: tank.data("te", enclosure=0.1), tank.GRID, tank.PHANTOM),
}


def stretched(antennas, factor):
    return {end: factor * getattr(antennas, end) for end in ("transmitters", "receivers")}


def both_ways(data, grid):
    problem = cs.Problem.from_measurements(data, grid, **OPTIONS)
    nominal = problem.instrument
    return (
        lambda x: problem.with_instrument(nominal._replace(**stretched(nominal, x))),
        lambda x: cs.Problem.from_measurements(
            replace(data, **stretched(data, x)), grid, **OPTIONS
        ),
    )


@pytest.mark.filterwarnings("ignore::jaxccsi.QualityWarning")
@pytest.mark.parametrize("case", CASES)
def test_moved_antennas(case):
    data, grid, phantom = CASES[case]
    moved, fresh = (make(0.9) for make in both_ways(data(), grid))
    truth = fresh.contrast_of(phantom)
    np.testing.assert_array_equal(moved.contrast_of(phantom), truth)
    assert rod.error(moved.illumination, fresh.illumination) < 1e-9
    silent = cs.Fields(0 * moved.incident, moved.incident, 0 * moved.scattered, truth)
    assert jax.jit(cs.terms.state())(moved, silent) == pytest.approx(len(moved.frequencies))
    again = moved.with_instrument(moved.instrument)
    assert rod.error(again.radiate(again.incident), fresh.radiate(fresh.incident)) < 1e-5


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::jaxccsi.QualityWarning")
@pytest.mark.parametrize("case", ["air", "walled tank in TE"])
def test_a_derivative_in_the_rings_radius_through_the_loop(case):
    data, grid, _ = CASES[case]
    moved, fresh = both_ways(data(), grid)

    def size(problem):
        return jnp.sum(jnp.abs(cs.iterate(problem, cs.cc_csi(), 3)[0].contrast) ** 2)

    difference = (size(fresh(0.98 + 1e-6)) - size(fresh(0.98 - 1e-6))) / 2e-6
    assert jax.grad(lambda x: size(moved(x)))(0.98) == pytest.approx(float(difference), rel=1e-3)


@pytest.mark.parametrize("case", CASES)
def test_moved_antennas_go_to_another_grid_with_their_gains(case):
    data, grid, phantom = CASES[case]
    problem = cs.Problem.from_measurements(data(), grid, **OPTIONS)
    nominal, rng = problem.instrument, np.random.default_rng(0)
    gains, amplitudes = (
        own * (1 + 0.2 * rng.normal(size=(*own.shape, 2)) @ [1, 1j])
        for own in (nominal.gains, nominal.amplitudes)
    )
    instrument = nominal._replace(gains=gains, amplitudes=amplitudes, **stretched(nominal, 0.9))
    moved = problem.with_instrument(instrument)
    rebuilt = cs.Problem.from_setup(moved.setup, grid)
    errors = [
        abs(cs.simulate(own, phantom).scattered - own.scattered) * own.scale
        for own in (moved, rebuilt)
    ]
    assert rod.error(*errors) < 1e-4


@pytest.mark.long
def test_auto_images_through_a_corrected_instrument():
    data = cs.add_noise(rod.data(), 30)
    drawn = cs.Problem.from_measurements(replace(data, **stretched(data, 1.1)), rod.GRID, **OPTIONS)
    corrected = drawn.with_instrument(drawn.instrument._replace(**stretched(data, 1.0)))
    errors = [rod.invert(own, cs.auto()).error(rod.PHANTOM) for own in (corrected, drawn)]
    assert errors[0] < 0.15 < 0.5 < errors[1]


@pytest.mark.parametrize("liquid", [cs.Medium(20, 0.2), tank.LIQUID], ids=["plain", "dispersive"])
@pytest.mark.parametrize("as_image", [False, True])
def test_a_dispersive_known_object_is_modelled_at_each_frequency(liquid, as_image):
    """Against the series for two layers, less that for the outer one alone."""
    body = cs.Disk((0, 0), 0.035, cs.Debye(7, 45, 1.2e-10, 0.1))
    core, drawn = cs.Disk((0, 0), 0.012, tank.TISSUE), tank.experiment(background=liquid)
    empty, full = cs.exact_cylinder(body, drawn), cs.exact_cylinder([body, core], drawn)
    data = replace(full, scattered=full.total - empty.total, incident=empty.total)
    known, grid = cs.Phantom([body], liquid), cs.Grid.square(0.08, 40)
    problem = cs.Problem.from_measurements(data, grid, solver="fdfd", background=known)
    if as_image:
        known = cs.Phantom([problem.image(problem.model.zero)], liquid)
        problem = cs.Problem.from_measurements(data, grid, solver="fdfd", background=known)
    truth = problem.contrast_of(cs.Phantom([core]))
    assert rod.error(cs.simulate(problem, truth).scattered, problem.scattered) < 0.05
    result = rod.invert(problem, lambda estimate, run: estimate.with_contrast(0.25 * truth))
    assert result.error(cs.Phantom([core])) == pytest.approx(0.75, abs=1e-3)
    for frequency in tank.BAND:
        at_the_rim = result.relative(frequency)[20, 33]
        assert at_the_rim == pytest.approx(body.medium.relative(frequency), rel=1e-5)


def test_other_operators_and_traced_data_keep_the_background():
    liquid = cs.Medium(1.5, 0.002)
    problem = cs.Problem.from_measurements(rod.data(background=liquid), rod.GRID)
    truth, own = problem.contrast_of(rod.PHANTOM), problem.with_operators(problem.green)
    assert abs(truth[0, 0]) < 1e-12
    np.testing.assert_array_equal(own.contrast_of(rod.PHANTOM), truth)
    assert rod.error(cs.simulate(own, rod.PHANTOM).scattered, problem.scattered) < 0.05
    traced = jax.jit(lambda y: problem.with_scattered(y).contrast_of(rod.PHANTOM))
    np.testing.assert_allclose(traced(problem.scattered), truth, atol=1e-12)
    result = rod.invert(own, lambda estimate, run: estimate.with_contrast(0.25 * truth))
    assert result.error(rod.PHANTOM) == pytest.approx(0.75)
    with pytest.raises(cs.InputError, match="operators of your own"):
        own.with_instrument(problem.instrument)


@pytest.mark.parametrize("liquid", [cs.Medium(), tank.LIQUID], ids=["air", "dispersive"])
def test_the_error_among_known_objects(liquid):
    """Their edges cut cells, and the target stands in one of them."""
    slab = cs.Rectangle((0.0, -0.0113), (0.05, 0.037), cs.Medium(6.0, 0.05))
    post, target = cs.Disk((0.01, 0.03), 0.007, cs.Medium(3.0)), replace(tank.ROD, radius=0.008)
    data = replace(tank.data(), background=liquid)
    known, grid = cs.Phantom([slab, post], liquid), cs.Grid.square(0.08, 16)
    options = {"solver": "fdfd", "background": known, "calibration": cs.Known()}
    problem = cs.Problem.from_measurements(data, grid, **options)
    target = target if known.is_dispersive else replace(target, medium=cs.Medium(9.0, 0.1))
    contrast = 0.27 * problem.contrast_of(cs.Phantom([target]))
    result = rod.invert(problem, lambda estimate, run: estimate.with_contrast(contrast))
    for shapes in ([target], [slab, post, target], [slab, target], [slab, target, post]):
        assert result.error(cs.Phantom(shapes)) == pytest.approx(0.73, abs=1e-6)
    with pytest.raises(cs.InputError, match="no contrast"):
        result.error(known)
    with pytest.raises(cs.InputError, match="known objects"):
        problem.with_instrument(cs.Instrument.of(data))


SITES = {
    "ground": (
        cs.Rectangle((0, -5.0), (20, 10), cs.Medium(6.0, 0.005)),
        cs.Grid.covering((-0.4, 0.4, -0.5, -0.05), 0.01),
        cs.Disk((-0.16, -0.22), 0.06, cs.Medium(3.0)),
        cs.Ellipse((0.17, -0.32), (0.08, 0.05), cs.Medium(9.0, 0.01), 15),
    ),
    "wall": (
        cs.Rectangle((0, -0.1), (20, 0.2), cs.Medium(4.5, 0.02)),
        cs.Grid.covering((-0.6, 0.6, -1.1, -0.3), 0.02),
        cs.Disk((-0.25, -0.75), 0.12, cs.Medium(2.0, 0.002)),
        cs.Ellipse((0.3, -0.6), (0.1, 0.07), cs.Medium(2.5)),
    ),
}


@pytest.mark.long
@pytest.mark.parametrize("site", ["ground", "wall"])
def test_layers_that_another_solver_simulated(site, reference_data):
    layer, grid, *targets = SITES[site]
    data = cs.read(reference_data / f"layers/{site}.csv", polarization="tm")
    # The sparse solver needs ten cells to a wavelength, or even the true image misses the data.
    data = data.select([f for f in data.frequencies if layer.medium.wavelength(f) > 10 * grid.cell])
    options = {"solver": "fdfd", "background": cs.Phantom([layer]), "precision": "single"}
    problem = cs.Problem.from_measurements(data, grid, **options)
    assert rod.invert(problem, cs.auto()).error(cs.Phantom(targets)) < 0.36
