"""``demo``."""

import itertools
from pathlib import Path
from typing import Annotated

import jaxccsi as cs
from jaxccsi.cli import devices, values
from jaxccsi.cli.cache import keep_compiled_programs
from jaxccsi.cli.inversion import Iterations, MethodName, Quiet
from jaxccsi.cli.job import Job
from jaxccsi.cli.options import NoCache, Overwrite, flag, option
from jaxccsi.cli.output import note
from jaxccsi.cli.outputs import Outputs


def demo(
    output: Annotated[
        Path | None,
        option("FILE.nc", "The result, with a PNG beside it (default demo.nc).", "--output", "-o"),
    ] = None,
    method: MethodName = "auto",
    iterations: Iterations = None,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
    tank: Annotated[
        bool, flag("A limb in a tank of salt water, with flawed ports.", "--tank")
    ] = False,
    solid: Annotated[bool, flag("Two spheres, in 3-D.", "--3d")] = False,
    no_cache: NoCache = False,
) -> None:
    """Simulate a noisy measurement, and invert it.

    It needs no data. By default the target is the Austria phantom, a ring and two disks.
    """
    if tank and solid:
        raise cs.InputError("--tank and --3d are two demonstrations. Choose one.")
    solving = {"method": values.method(method, cs.Bounds()), "iterations": iterations}
    names = (Path(f"demo-{n}.nc" if n > 1 else "demo.nc") for n in itertools.count(1))
    jobs = (Job(output or name, Outputs(overwrite)) for name in names)
    job = next(job for job in jobs if output or overwrite or job.is_new)
    job.claim()
    if not no_cache:
        keep_compiled_programs()
    devices.use_cores()
    title, phantom, data = _limb() if tank else _spheres() if solid else _austria()
    problem = cs.Problem.from_measurements(data, cs.choose_grid(data))
    if result := job.invert(problem, adapt="both", progress=not quiet, **solving):
        job.write(result, title, phantom)


Scene = tuple[str, "cs.Phantom", "cs.Measurements"]


def _austria() -> Scene:
    phantom = cs.Phantom.named("austria1")
    grid = cs.Grid.covering(phantom.extent, 0.0169)
    note(f"Simulating a ring and two disks at 0.3 to 0.5 GHz with 30 dB of noise, on {grid}")
    experiment = cs.experiment([3e8, 4e8, 5e8], cs.ring(12, 3.0), cs.ring(72, 3.0), gap=60)
    return "Austria phantom", phantom, cs.add_noise(cs.measure(phantom, experiment, grid), snr=30)


def _limb() -> Scene:
    phantom, ports = cs.Phantom.named("limb"), cs.ring(24, 0.085)
    grid = cs.Grid.covering(phantom.extent, 1.1e-3)
    note(f"Simulating a limb among 24 flawed ports with 35 dB of noise, on {grid}")
    experiment = cs.experiment([7e8, 9e8, 11e8], ports, ports, background=phantom.background)
    data = cs.measure(phantom, experiment, grid, flaws=cs.Flaws())
    return "Limb in a tank", phantom, cs.add_noise(data, snr=35)


def _spheres() -> Scene:
    phantom, (positions, directions) = cs.Phantom.named("spheres"), cs.dome(15, 0.3)
    grid = cs.Grid.covering(phantom.extent, 2.7e-3)
    note(f"Simulating two spheres among 30 dipoles with 30 dB of noise, on {grid}")
    experiment = cs.experiment(
        [2.5e9, 4e9],
        positions,
        positions,
        transmitter_directions=directions,
        receiver_directions=directions,
    )
    return "Two spheres", phantom, cs.add_noise(cs.measure(phantom, experiment, grid), snr=30)
