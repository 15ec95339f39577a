"""``invert`` and ``demo``."""

import itertools
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import jaxccsi as cs
from jaxccsi.cli import devices, values
from jaxccsi.cli.job import Job
from jaxccsi.cli.options import KNOWN, SOLVER, Overwrite, argument, flag, option
from jaxccsi.cli.output import note
from jaxccsi.cli.reading import Reading, with_reading_options

MODEL, STOPPING, COMPUTING = "Calibration and prior knowledge", "Stopping and resuming", "Computing"
model, stopping, computing = (partial(option, section=s) for s in (MODEL, STOPPING, COMPUTING))

MethodName = Annotated[
    str, option("NAME", "auto (the default, which needs no settings), cc-csi, mr-csi or csi.")
]
Iterations = Annotated[
    int | None, option("N", "Exactly N for a named method (default 2048); at most N for auto.")
]
Quiet = Annotated[bool, flag("Show no progress.", "--quiet", "-q")]


@with_reading_options
def invert(
    *,
    data: Annotated[
        Path,
        argument(
            "DATA", "A Fresnel, CSV, .mat, .npz, .nc or Touchstone file, or a folder of .s2p."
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
        str | None, option("X0,X1,Y0,Y1", "As in --domain=-90,60,-75,75mm; chosen if left out.")
    ] = None,
    cell: Annotated[
        str | None, option("LENGTH", "The cell size, as in 1.5mm; chosen if left out.")
    ] = None,
    truth: Annotated[
        str | None, option("PHANTOM", "Print the finished image's error against this phantom.")
    ] = None,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
    reading: Reading,
    calibration: Annotated[
        str | None, model("KIND", "opposite (default), arc[:DEGREES], multipole[:ORDER] or none.")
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
    """
    from jaxccsi.core.files import about

    own_name = Path(data.stem + ("_image.nc" if data.suffix.lower() == ".nc" else ".nc"))
    job = Job(output or own_name, overwrite, resume)
    job.require_writable(data, reading.empty, reading.antennas, *(reference or ()), known, truth)
    extent, size = values.domain(domain), values.length(cell, "--cell")
    measurements = reading.read(data)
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
    }
    if precision == "double":
        devices.use_double_precision()
    if cluster is None:
        devices.use_cores()
    else:
        devices.join(cluster, shard)
    solving = {
        "method": values.method(method, values.bounds(permittivity_bounds, conductivity_bounds)),
        "iterations": iterations,
        "stop": values.stop_rules(stop, time_limit),
        "noise": noise,
        "adapt": [["nothing", "cell"], ["domain", "both"]][domain is None][cell is None],
        "shard": shard,
        "checkpoint_seconds": values.duration(checkpoint_every, "--checkpoint-every"),
        "progress": not quiet,
    }
    with about(data):
        grid = cs.choose_grid(measurements, extent, size)
        problem = cs.Problem.from_measurements(measurements, grid, **building)
    if chosen := [name for name, given in (("domain", domain), ("cell size", cell)) if not given]:
        note(f"Chose the {' and the '.join(chosen)}: {grid}")
    job.run(problem, data.name, target, **solving)


def demo(
    output: Annotated[
        Path | None,
        option("FILE.nc", "The result, with a PNG beside it (default demo.nc).", "--output", "-o"),
    ] = None,
    method: MethodName = "auto",
    iterations: Iterations = None,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Simulate a noisy measurement, and invert it.

    It needs no data. The target is the Austria phantom, a ring and two disks.
    """
    numbered = (Job(Path(f"demo-{n}.nc" if n > 1 else "demo.nc")) for n in itertools.count(1))
    output = output or next(job.output for job in numbered if overwrite or job.is_new)
    job = Job(output, overwrite)
    job.require_writable()
    devices.use_cores()
    solving = {"method": values.method(method, cs.Bounds()), "iterations": iterations}
    phantom = cs.Phantom.named("austria1")
    grid = cs.Grid.covering(phantom.extent, 0.0131)
    note(f"Simulating a ring and two disks at 0.3 to 0.5 GHz with 30 dB of noise, on {grid}")
    experiment = cs.experiment([3e8, 4e8, 5e8], cs.ring(12, 3.0), cs.ring(72, 3.0), gap=60)
    data = cs.add_noise(cs.measure(phantom, experiment, grid), snr=30)
    problem = cs.Problem.from_measurements(data, cs.choose_grid(data))
    job.run(problem, "Austria phantom", phantom, adapt="both", progress=not quiet, **solving)


def _calibration(
    kind: str | None,
    reference: tuple[Path, str] | None,
    amplitude: str | None,
    reading: Reading,
    data: "cs.Measurements",
) -> Any:
    from jaxccsi.physics.calibration import Presumed

    if [None if kind == "none" and amplitude else kind, reference, amplitude].count(None) < 2:
        raise cs.InputError(
            "--calibration, --reference and --source-amplitude each set the sources. Give only one."
        )
    if reference is not None:
        return cs.Reference(reading.read(reference[0]), values.phantom(reference[1]).shapes)  # type: ignore[arg-type]
    if amplitude is not None:
        return cs.Known(values.amplitude(amplitude, conjugated=reading.convention == "minus"))
    if kind is None and data.incident is None:
        return Presumed()
    return kind and values.calibration(kind)
