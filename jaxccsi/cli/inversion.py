"""``invert`` and ``demo``."""

import itertools
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import jaxccsi as cs
from jaxccsi.cli import process, values
from jaxccsi.cli.job import Job, Outputs, Overview
from jaxccsi.cli.options import KNOWN, SOLVER, NoCache, Overwrite, argument, flag, option
from jaxccsi.cli.output import note
from jaxccsi.cli.process import keep_compiled_programs
from jaxccsi.cli.reading import Reading, with_reading_options

MODEL, STOPPING, COMPUTING = "Calibration and prior knowledge", "Stopping and resuming", "Computing"
model, stopping, computing = (partial(option, section=s) for s in (MODEL, STOPPING, COMPUTING))

MethodName = Annotated[
    str,
    option(
        "NAME",
        "auto (the default, which needs no settings), gauss-newton, cc-csi, mr-csi, csi, cie, som, "
        "dbim, born, lsm or back-propagation; or focus, which shows places, not materials.",
    ),
]
Iterations = Annotated[
    int | None, option("N", "Exactly N for a named method (default 2048); at most N for auto.")
]
Quiet = Annotated[bool, flag("Show no progress.", "--quiet", "-q")]


@with_reading_options
def invert(
    *,
    data: Annotated[
        list[Path],
        argument(
            "DATA",
            "A Fresnel, CSV, .mat, .npz, .nc or Touchstone file, or a folder of .s2p or of "
            "gprMax's files. With --baseline, any number.",
        ),
    ],
    output: Annotated[
        Path | None,
        option(
            "FILE.nc",
            "The result, with a PNG beside it; by default named after DATA, in this folder.",
            "--output",
            "-o",
        ),
    ] = None,
    method: MethodName = "auto",
    iterations: Iterations = None,
    domain: Annotated[
        str | None,
        option(
            "REGION",
            "As in --domain=-90,60,-75,75mm, with two more in 3-D; or circle:62mm, sphere:80mm, "
            "polygon:X,Y,X,Y,... or mask:FILE.nc. Chosen if left out.",
        ),
    ] = None,
    cell: Annotated[
        str | None, option("LENGTH", "The cell size, as in 1.5mm; chosen if left out.")
    ] = None,
    truth: Annotated[
        str | None, option("PHANTOM", "Print the finished image's error against this phantom.")
    ] = None,
    baseline: Annotated[
        Path | None, option("FILE", "Image the change since this measurement.")
    ] = None,
    regions: Annotated[
        bool,
        flag("Fit sharp outlines with one material each, and print their numbers.", "--regions"),
    ] = False,
    materials: Annotated[
        str | None,
        option("LIST", "Those that a region may be: tissues such as fat,bone, and tables' files."),
    ] = None,
    start: Annotated[str | None, option("PHANTOM", "The regions' shapes to begin with.")] = None,
    uncertainty: Annotated[
        bool,
        flag("Estimate each pixel's standard deviation, as auto always does.", "--uncertainty"),
    ] = False,
    point_spread: Annotated[
        str | None, option("X,Y[,Z]", "Also show how a small change at this point would appear.")
    ] = None,
    reference_frequency: Annotated[
        str | None, option("FREQUENCY", "Of a dispersive image; by default the middle one.")
    ] = None,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
    reading: Reading,
    calibration: Annotated[
        str | None,
        model(
            "KIND",
            "ports (the default where it helps), opposite (elsewhere), arc[:DEGREES], "
            "multipole[:ORDER] or none. ports:gains,positions,radius,liquid fits only those named. "
            "A total field alone has estimated, or estimated:sources for a strength each.",
        ),
    ] = None,
    reference: Annotated[
        tuple[Path, str] | None,
        model("FILE PHANTOM", "Calibrate on measurements of a known cylinder."),
    ] = None,
    source_amplitude: Annotated[
        str | None,
        model(
            "NAME|NUMBER",
            "Of the sources, for data without an incident field: hankel, green, current (1 A), or "
            "a complex number such as 0.5-2j. Recognized if left out.",
        ),
    ] = None,
    feed_delay: Annotated[
        str | None,
        model("TIME", "For focusing: each feed's, one way, as in 200ps. Fitted if left out."),
    ] = None,
    known: Annotated[str | None, model("PHANTOM", KNOWN)] = None,
    permittivity_bounds: Annotated[str, model("LOW,HIGH", "Relative (default 1,inf).")] = "1,inf",
    conductivity_bounds: Annotated[str, model("LOW,HIGH", "In S/m (default 0,inf).")] = "0,inf",
    noise: Annotated[
        float | None, model("FRACTION", "Relative to the scattered field; estimated if left out.")
    ] = None,
    stop: Annotated[
        str | None, stopping("RULES", "End early on discrepancy, stagnation, or both with a comma.")
    ] = None,
    time_limit: Annotated[str | None, stopping("TIME", "End after, say, 90s or 5min.")] = None,
    checkpoint_every: Annotated[
        str, stopping("TIME", "How often to write FILE.checkpoint.nc (default 60s).")
    ] = "60s",
    resume: Annotated[
        bool, flag("Continue the same command from its checkpoint.", "--resume", section=STOPPING)
    ] = False,
    solver: Annotated[str, computing("fft|fdfd", SOLVER)] = "fft",
    material: Annotated[
        str, computing("paper|subcell", "Of TE and 3-D; subcell is of second order, as in auto.")
    ] = "paper",
    no_cache: Annotated[
        bool, flag("Neither read nor write the compilation cache.", "--no-cache", section=COMPUTING)
    ] = False,
    precision: Annotated[str, computing("single|double", "The default is single.")] = "single",
    shard: Annotated[
        str,
        computing(
            "HOW",
            "auto (the default) shares the work among a CPU's cores; sources or frequencies, "
            "among all devices; no, not at all.",
        ),
    ] = "auto",
    cluster: Annotated[
        tuple[str, int, int] | None,
        computing("HOST:PORT N I", "With --shard: be process I of N, counted from 0."),
    ] = None,
) -> None:
    """Invert measurements into an image.

    \b
    jaxccsi invert FoamTwinDielTM.exp --frequencies 7-10GHz
    jaxccsi invert tank_te.csv --background 25,0.6 --method cc-csi --cell 2mm
    jaxccsi invert after_tm.csv --baseline before_tm.csv --background liquid.csv --enclosure 135mm
    """
    import numpy as np

    from jaxccsi.base.files import about
    from jaxccsi.base.progress import shown
    from jaxccsi.imaging.inversion import is_auto
    from jaxccsi.instrument.sweeps import manageable

    regions, listed = bool(regions or materials or start), materials.split(",") if materials else []
    jobs = _jobs(data, output, bool(baseline), Outputs(overwrite), resume)
    resumed = jobs[0].checkpoint if resume else None
    if not no_cache:
        keep_compiled_programs()
    if precision == "double":
        process.use_double_precision()
    process.use_cores()
    if cluster is not None:
        process.join(cluster, shard)
    with shown(not quiet):
        measurements = reading.read(baseline or data[0])
    extent, size = values.domain(domain, measurements.dimension), values.length(cell, "--cell")
    if method.lower() == "focus" or not measurements.gives_values:
        _require_no_values(
            method, truth=truth, known=known, point_spread=point_spread, regions=regions
        )
        delay = values.duration(feed_delay, "--feed-delay") if feed_delay else None
        frames = [reading.read_like(measurements, path) for path in data if baseline]
        for job in jobs:
            job.claim()
        for index, (job, path) in enumerate(zip(jobs, data, strict=True)):
            scans = (frames[index], measurements) if baseline else (measurements,)
            with about(path), shown(not quiet):
                places = cs.focus(*scans, domain=extent, cell=size, delay=delay)
            job.write(places, path.name)
        return
    if feed_delay:
        raise cs.InputError(
            "--feed-delay is for focusing. An inversion finds it from the direct wave."
        )
    bounds = values.bounds(permittivity_bounds, conductivity_bounds)
    chosen_method = values.method(method, bounds)
    sweep, measurements = measurements, manageable(measurements, is_auto(chosen_method))
    position = point_spread and values.position(
        point_spread, "--point-spread", measurements.dimension
    )
    background = values.phantom(known, measurements.background) if known else None
    if background is not None:
        measurements = replace(measurements, background=background.background)
    target = values.phantom(truth) if truth else None
    building = {
        "calibration": _calibration(
            calibration, reference, source_amplitude, reading, measurements
        ),
        "background": background,
        "solver": solver,
        "precision": precision,
        "material": material,
        "shard": shard,
        "reference_frequency": values.frequency(reference_frequency, "--reference-frequency"),
    }
    if baseline:  # find out now, not after its inversion
        for path in data:
            reading.read_like(sweep, path)
    solving = {
        "method": chosen_method,
        "regions": regions
        and cs.stages.Regions(listed, values.phantom(start) if start else None, bounds),
        "iterations": iterations,
        "stop": values.stop_rules(stop, time_limit),
        "noise": noise,
        "adapt": _adaptable(domain is None, cell is None),
        "shard": shard,
        "checkpoint_seconds": values.duration(checkpoint_every, "--checkpoint-every"),
        "progress": not quiet,
        "uncertainty": uncertainty or None,
    }
    for job in jobs:
        job.claim(regions and not baseline, resumed)
    overview = Overview.beside(jobs) if len(jobs) > 1 else None
    with shown(not quiet):
        with about(baseline or data[0]):
            grid = cs.choose_grid(measurements, extent, size)
            problem = cs.Problem.from_measurements(measurements, grid, **building)
        if position and not grid.contains(np.array([position])).all():
            raise cs.InputError(
                f"--point-spread {point_spread} is not in the domain ({grid}). Check its unit."
            )
        if chosen := [
            name for name, given in (("domain", domain), ("cell size", cell)) if not given
        ]:
            note(f"Chose the {' and the '.join(chosen)}: {grid}")
        if (result := jobs[0].invert(problem, **solving)) is None:
            return
        if baseline or position:
            linearized = cs.Baseline(problem, result, **solving)
        spread = {"point_spread": linearized.point_spread(position)} if position else {}
        images = []
        for job, path in zip(jobs, data, strict=True):
            images.append(linearized.change(reading.read_like(sweep, path)) if baseline else result)
            job.write(replace(images[-1], **spread), path.name, target)  # type: ignore[arg-type]
        if overview:
            overview.write(result, images, [path.stem for path in data])


def _require_no_values(method: str, **options: object) -> None:
    asked = [f"--{name.replace('_', '-')}" for name, value in options.items() if value]
    if method.lower() not in ("auto", "focus"):
        asked.append(f"--method {method}")
    if asked:
        raise cs.InputError(
            f"{asked[0]} needs values, and focusing shows only places. It is all that antennas "
            "without directions allow, or reflections alone. Leave that option out."
        )


def _jobs(
    data: list[Path], output: Path | None, is_change: bool, outputs: Outputs, resume: bool
) -> list[Job]:
    names = [Path(p.stem + ("_image.nc" if p.suffix.lower() == ".nc" else ".nc")) for p in data]
    if len(data) == 1:
        return [Job(output or names[0], outputs, resume)]
    if not is_change:
        raise cs.InputError(
            "Several files are a series, which needs --baseline. Or invert one at a time."
        )
    if len(set(names)) < len(names) or (output and not output.is_dir()):
        raise cs.InputError(
            "Each file of a series gets a result of its own name. "
            "Give files of different names, and with -o a folder that exists."
        )
    return [Job((output or Path()) / name, outputs, resume) for name in names]


def _adaptable(domain: bool, cell: bool) -> str:
    """What the user leaves out, the stages may change."""
    if domain:
        return "both" if cell else "domain"
    return "cell" if cell else "nothing"


def _calibration(
    kind: str | None,
    reference: tuple[Path, str] | None,
    amplitude: str | None,
    reading: Reading,
    data: "cs.Measurements",
) -> Any:
    from jaxccsi.instrument.calibration import Presumed

    named = None if kind == "none" and amplitude else kind
    if sum(choice is not None for choice in (named, reference, amplitude)) > 1:
        raise cs.InputError(
            "--calibration, --reference and --source-amplitude each set the sources. Give only one."
        )
    if reference is not None:
        return cs.Reference(reading.read(reference[0]), values.phantom(reference[1]).shapes)  # type: ignore[arg-type]
    if amplitude is not None:
        return cs.Known(values.amplitude(amplitude, conjugated=reading.convention == "minus"))
    if kind is None and data.total is None:
        return Presumed()
    return kind and values.calibration(kind)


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
    process.use_cores()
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
