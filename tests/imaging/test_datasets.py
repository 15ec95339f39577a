"""Stacks of problems, scores, and whole sets in one file."""

from dataclasses import replace

import jax
import numpy as np
import pytest
import xarray
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

import jaxccsi as cs
from jaxccsi.base import devices
from jaxccsi.imaging import scenes as batches
from tests import rod, tank


@pytest.mark.parametrize("shape", [(32, 20), (12, 13, 14)])
def test_scores_are_those_of_scikit_image(shape):
    rng = np.random.default_rng(0)
    truth = (rng.random(shape) > 0.7) * (1.2 - 0.1j)
    image = truth + 0.2 * rng.normal(size=shape)
    found, pair = cs.score(image, truth), (1 + truth.real, 1 + image.real)
    wang = {"gaussian_weights": True, "use_sample_covariance": False, "data_range": 1.2}
    assert found["ssim"] == pytest.approx(structural_similarity(*pair, **wang))
    assert found["psnr"] == pytest.approx(peak_signal_noise_ratio(*pair, data_range=1.2))
    assert found["error"] == pytest.approx(rod.error(image, truth))
    with pytest.raises(cs.InputError, match="one shape"):
        cs.score(image[1:], truth)


def test_scores_of_a_liquid_of_maps_and_of_a_conductor():
    truth = np.pad(np.full((8, 8), 2 - 1j), 8)
    image = truth + 0.02 + 0.1j * np.eye(24)
    wang = {"gaussian_weights": True, "use_sample_covariance": False}
    expected = structural_similarity(25 + truth.real, 25 + image.real, data_range=2, **wang)
    assert cs.score(image.astype("complex64"), truth.astype("complex64"), 25)[
        "ssim"
    ] == pytest.approx(expected, 1e-4)
    maps = (np.stack([x.real, x.imag, x.real**2], axis=-1) for x in (image, truth))
    assert cs.score(*maps) == cs.score(image, truth)
    expected = structural_similarity(-truth.imag, -image.imag, data_range=1, **wang)
    assert cs.score(image, 1j * truth.imag)["ssim"] == pytest.approx(expected)


@pytest.mark.parametrize("scene", [rod, tank])
def test_a_sets_error_is_that_of_a_result(scene):
    data = scene.data()
    problem = cs.Problem.from_measurements(data, scene.GRID)
    truth = problem.model.maps(problem.contrast_of(scene.PHANTOM))
    scenes = cs.Dataset(scene.GRID, [data], np.array([truth[0] + 1j * truth[1]]))
    scenes = scenes.solved(cs.back_propagation(), progress=False)
    expected = rod.invert(problem, cs.back_propagation()).error(scene.PHANTOM)
    assert scenes.scores["back-propagation"]["error"] == pytest.approx([expected], rel=1e-3)
    with pytest.raises(cs.InputError, match="Pass another name"):
        scenes.solved(cs.back_propagation())


@pytest.mark.long
def test_a_batch_is_as_large_as_the_compiler_allows(monkeypatch):
    sizes, batch_size = [], batches.batch_size
    monkeypatch.setattr(batches, "batch_size", lambda *a: sizes.append(batch_size(*a)) or 1)
    scenes = cs.Dataset(rod.GRID, [rod.data()] * 6)
    for limit in (1e9, 8e6):
        monkeypatch.setattr(devices, "device_memory", lambda limit=limit: limit)
        scenes.solved(cs.back_propagation(), progress=False)
    assert sizes[0] == 6 > sizes[1]
    monkeypatch.setattr(devices, "device_memory", lambda: 1e4)
    with pytest.raises(cs.InputError, match="GB on each device"):
        scenes.solved(cs.back_propagation(), progress=False)


def test_the_error_of_a_result_against_a_phantom_an_image_and_an_array(problem):
    result = rod.invert(problem, cs.back_propagation())
    for truth in (rod.PHANTOM.image(rod.GRID), problem.contrast_of(rod.PHANTOM)):
        assert result.error(truth) == pytest.approx(result.error(rod.PHANTOM))
    with pytest.raises(cs.InputError, match="x first"):
        result.error(np.ones((3, 3)))


@pytest.mark.long
@pytest.mark.parametrize("wall", [None, 0.6])
def test_a_stack_of_other_bands_and_antennas_simulates_as_each_alone(wall):
    setups = [
        cs.experiment(
            [f], cs.ring(3, r), cs.ring(90, r, 2), enclosure=wall, background=cs.Medium(1, 0.01)
        )
        for f, r in ((3e8, 0.5), (5e9, 0.2))
    ]
    grid = cs.Grid.square(0.2, 64)
    problems = [cs.Problem.from_measurements(s, grid, precision="single") for s in setups]
    assert len({str(jax.tree.map(np.shape, p.receivers)) for p in problems}) == 2
    contrast, batch = 0.2 * problems[0].contrast_of(rod.PHANTOM), cs.stack(problems)
    together = jax.vmap(lambda p: cs.simulate(p, contrast).scattered)(batch)
    for found, problem in zip(together, problems, strict=True):
        assert rod.error(found, cs.simulate(problem, contrast).scattered) < 1e-3


def test_misuse_of_a_stack_names_the_remedy(problem):
    with pytest.raises(cs.InputError, match="Problem 1 differs from the first in its grid"):
        cs.stack([problem, cs.Problem.from_measurements(rod.data(), cs.Grid.square(0.2, 10))])
    for use in (cs.solve, cs.invert):
        with pytest.raises(cs.InputError, match=r"jax\.vmap"):
            use(cs.stack([problem, problem]), cs.csi())


def test_a_whole_set_goes_through_one_file(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxccsi.imaging.scenes.batch_size", lambda *_: 2)  # the last is padded
    disks = [replace(rod.DISK, radius=radius) for radius in (0.02, 0.03, 0.04)]
    setups = [
        cs.experiment([f], cs.ring(3, 0.5), cs.ring(16, r))
        for f, r in ((1e9, 0.4), (2e9, 0.5), (1.5e9, 0.6))
    ]
    grid, name = cs.Grid.square(0.12, 12), "back/propagation_re"
    scenes = cs.Dataset.simulate([cs.Phantom([d]) for d in disks], setups, grid, 60, progress=False)
    scenes = scenes.solved(cs.back_propagation(), name=name, progress=False)
    assert (
        rod.error(
            scenes.measurements[2].scattered, cs.exact_cylinder(disks[2], setups[2]).scattered
        )
        < 0.02
    )
    last = cs.Problem.from_measurements(scenes.measurements[2], grid)
    assert (
        rod.error(scenes.images[name][2], rod.invert(last, cs.back_propagation()).contrast) < 1e-9
    )
    assert rod.error(scenes.truths[2], last.contrast_of(cs.Phantom(disks[2:]))) < 1e-12

    scenes.save(path := tmp_path / "set.nc")
    stored = xarray.load_dataset(path)
    np.testing.assert_allclose(stored.error.isel(method=0), scenes.scores[name]["error"])
    stored.isel(scene=[2, 0], x=slice(None, None, -1)).transpose("y", ...).to_netcdf(
        tmp_path / "some.nc"
    )
    again = cs.Dataset.load(tmp_path / "some.nc")
    assert again.grid == grid and again.converged[name].all()
    np.testing.assert_array_equal(again.images[name], scenes.images[name][[2, 0]])
    np.testing.assert_array_equal(again.truths, scenes.truths[[2, 0]])
    for field in ("frequencies", "receivers", "scattered", "incident", "mask"):
        np.testing.assert_array_equal(
            *(getattr(d, field) for d in (again.measurements[0], scenes.measurements[2]))
        )
    with pytest.raises(cs.InputError, match="exists"):
        scenes.save(path)
    with pytest.raises(cs.InputError, match=r"Dataset\.load"):
        cs.load(path)


def test_measured_scenes_in_a_tank_need_no_truths(tmp_path):
    scenes = [tank.data(seed=seed, enclosure=0.1) for seed in range(2)]
    cs.Dataset(tank.GRID, scenes).save(tmp_path / "set.nc")
    again = cs.Dataset.load(tmp_path / "set.nc")
    assert again.measurements[1].enclosure == 0.1 and (again.grid.inside == tank.GRID.inside).all()
    assert (
        rod.error(
            again.measurements[1].background.relative(tank.BAND), tank.LIQUID.relative(tank.BAND)
        )
        < 1e-9
    )
    with pytest.raises(cs.InputError, match="no truths"):
        _ = again.scores


def test_images_of_the_permittivity_are_stretched_over_the_grid():
    digits = np.ones((2, 4, 4))
    digits[0, :1, 1:] = digits[1, 2] = 1.5
    setup, grid = cs.experiment([1e9], cs.ring(3, 0.5), cs.ring(16, 0.4)), cs.Grid.square(0.12, 12)
    scenes = cs.Dataset.simulate(digits, setup, grid, progress=False)
    np.testing.assert_allclose(1 + scenes.truths.mT, np.kron(digits, np.ones((3, 3))), atol=1e-9)
    bar = cs.Phantom([cs.Rectangle((0, 0.015), (0.12, 0.03), cs.Medium(1.5))])
    expected = cs.Dataset.simulate([bar], setup, grid, progress=False).measurements[0]
    assert rod.error(scenes.measurements[1].scattered, expected.scattered) < 1e-6
    for wrong, words in (([], "no scene"), (digits - 1, "at least 1"), (digits[0], "scene, y, x")):
        with pytest.raises(cs.InputError, match=words):
            cs.Dataset.simulate(wrong, setup, grid)


@pytest.mark.long
def test_a_false_minimum_is_counted_and_can_be_rescued(tmp_path):
    disks = [cs.Phantom([cs.Disk((0, 0), 0.06, cs.Medium(value))]) for value in (1.3, 4.5)]
    setup, grid = cs.experiment([2e9], cs.ring(12, 0.5), cs.ring(48, 0.6)), cs.Grid.square(0.16, 24)
    scenes = cs.Dataset.simulate(disks, setup, grid, 30, progress=False)
    with pytest.warns(cs.QualityWarning, match="2 scenes .* 1 stayed far above the noise"):
        scenes = scenes.solved(cs.gauss_newton(), name="first", max_steps=12, progress=False)
    assert scenes.misfits["first"][0] < 0.04 and scenes.misfits["first"][1] > 0.1
    start = 0.95 * scenes.truths
    scenes = scenes.solved(cs.gauss_newton(), name="second", start=start, progress=False)
    scenes = scenes.solved(cs.stages.GaussNewton(), name="stage", start=start, progress=False)
    assert max(scenes.scores[name]["error"].max() for name in ("second", "stage")) < 0.2
    problem = cs.Problem.from_measurements(scenes.measurements[1], grid)
    for name, misfits in scenes.misfits.items():
        predicted = cs.simulate(problem, scenes.images[name][1]).scattered
        assert misfits[1] == pytest.approx(rod.error(predicted, problem.scattered), abs=3e-3)
    scenes.save(tmp_path / "set.nc")
    assert np.array_equal(cs.Dataset.load(tmp_path / "set.nc").misfits["stage"], misfits)
