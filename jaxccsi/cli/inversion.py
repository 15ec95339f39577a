"""``invert`` and ``demo``."""

import itertools
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

import jaxccsi as cs
from jaxccsi.cli import values
from jaxccsi.cli.output import note, say, summary
from jaxccsi.cli.reading import Overwrite, Reading, option, with_reading_options
from jaxccsi.errors import InputError, Interrupted, require_choice

Output = Annotated[
    Path | None,
    option("FILE.nc", "The result; a PNG of the same name goes beside it.", "--output", "-o"),
]
MethodName = Annotated[
    str, option("auto|cc-csi|mr-csi|csi", "The default, auto, needs no settings.")
]
Iterations = Annotated[
    int | None, option("N", "Exactly N for a named method (default 2048); at most N for auto.")
]
Solver = Annotated[str, option("fft|fdfd", "How G is applied (default fft).")]
Known = Annotated[
    str | None,
    option("PHANTOM", "Known objects such as a tank's wall, as .toml or .nc; needs fdfd."),
]


@with_reading_options
def invert(
    *,
    data: Annotated[
        Path,
        typer.Argument(metavar="DATA", help="A Fresnel, CSV, .mat, .npz, .nc or Touchstone file."),
    ],
    output: Output = None,
    method: MethodName = "auto",
    iterations: Iterations = None,
    domain: Annotated[
        str | None,
        option("XMIN,XMAX,YMIN,YMAX", "As in --domain=-90,60,-75,75mm; chosen if left out."),
    ] = None,
    cell: Annotated[str | None, option("LENGTH", "As in 1.5mm; chosen if left out.")] = None,
    solver: Solver = "fft",
    precision: Annotated[str, option("single|double", "The default is single.")] = "single",
    reading: Reading,
    calibration: Annotated[
        str | None, option("KIND", "opposite (default), arc[:DEGREES], multipole[:ORDER] or none.")
    ] = None,
    reference: Annotated[
        tuple[Path, str] | None,
        option("FILE PHANTOM", "Calibrate on measurements of a known cylinder."),
    ] = None,
    known: Known = None,
    permittivity_bounds: Annotated[str, option("LOW,HIGH", "The default is 1,inf.")] = "1,inf",
    conductivity_bounds: Annotated[
        str, option("LOW,HIGH", "In S/m; the default is 0,inf.")
    ] = "0,inf",
    noise: Annotated[
        float | None,
        option("FRACTION", "Noise relative to the scattered field; estimated if left out."),
    ] = None,
    stop: Annotated[
        str | None, option("RULES", "End early on discrepancy, stagnation, or both with a comma.")
    ] = None,
    time_limit: Annotated[str | None, option("TIME", "End early after, say, 90s or 5min.")] = None,
    truth: Annotated[
        str | None, option("PHANTOM", "Print the finished image's error against this phantom.")
    ] = None,
    shard: Annotated[
        str | None, option("sources|frequencies", "Spread the work over all devices.")
    ] = None,
    cluster: Annotated[
        tuple[str, int, int] | None,
        option("HOST:PORT COUNT INDEX", "With --shard: join COUNT processes."),
    ] = None,
    checkpoint_every: Annotated[
        str, option("TIME", "How often to write FILE.checkpoint.nc (default 60s).")
    ] = "60s",
    resume: Annotated[
        bool, typer.Option("--resume", help="Continue the same command from its checkpoint.")
    ] = False,
    overwrite: Overwrite = False,
    quiet: Annotated[bool, typer.Option("--quiet", "-q", help="Show no progress.")] = False,
) -> None:
    """Invert measurements into an image."""
    from jaxccsi.io.files import about

    output = output or Path(data.stem + ("_image.nc" if data.suffix.lower() == ".nc" else ".nc"))
    inputs = [
        data,
        reading.empty,
        reading.antennas,
        *(map(Path, filter(None, [*(reference or ()), known, truth]))),
    ]
    _prepare(output, overwrite, resume, inputs)
    extent = (
        None if domain is None else tuple(values.lengths(domain, "--domain", "-90,60,-75,75mm", 4))
    )
    size = values.length(cell, "--cell")
    measurements = reading.read(data)
    background = values.phantom(known, measurements.background) if known else None
    if background is not None:
        measurements = replace(measurements, background=background.background)
    target = values.phantom(truth) if truth else None
    chosen_calibration = _calibration(calibration, reference, reading)
    _start_jax(precision, cluster, shard)
    options = {
        "method": _method(method, values.bounds(permittivity_bounds, conductivity_bounds)),
        "iterations": iterations,
        "stop": _rules(stop, time_limit),
        "noise": noise,
        "adapt": [["nothing", "cell"], ["domain", "both"]][domain is None][cell is None],
        "shard": shard,
        "checkpoint_seconds": values.numbers(
            checkpoint_every, "--checkpoint-every", "60s", values.SECONDS, (1,)
        )[0],
        "resume": resume,
        "progress": not quiet,
    }
    with about(data):
        grid = cs.choose_grid(measurements, extent, size)  # type: ignore[arg-type]
        problem = cs.Problem.from_measurements(
            measurements,
            grid,
            solver=solver,
            precision=precision,
            calibration=chosen_calibration,
            background=background,
        )
    if chosen := [name for name, given in (("domain", domain), ("cell size", cell)) if not given]:
        note(f"Chose the {' and the '.join(chosen)}: {grid}")
    _run(problem, output, overwrite, data.name, target, options)


def demo(
    output: Output = None,
    method: MethodName = "auto",
    iterations: Iterations = None,
    overwrite: Overwrite = False,
) -> None:
    """Simulate the Austria phantom with noise, and invert it. Needs no data."""
    names = (Path("demo.nc" if n == 1 else f"demo-{n}.nc") for n in itertools.count(1))
    output = output or next(
        name for name in names if overwrite or not any(p.exists() for p in (name, *_beside(name)))
    )
    _prepare(output, overwrite, False, [])
    options = {"method": _method(method, cs.Bounds()), "iterations": iterations, "adapt": "both"}
    phantom = cs.Phantom.named("austria1")
    grid = cs.Grid.covering(phantom.extent, 0.0131)
    note(f"Simulating a ring and two disks at 0.3 to 0.5 GHz with 30 dB of noise, on {grid}")
    experiment = cs.experiment([3e8, 4e8, 5e8], cs.ring(12, 3.0), cs.ring(72, 3.0), gap=60)
    data = cs.add_noise(cs.measure(phantom, experiment, grid), snr=30)
    _run(
        cs.Problem.from_measurements(data, cs.choose_grid(data)),
        output,
        overwrite,
        "Austria phantom",
        phantom,
        options,
    )


def _beside(output: Path) -> tuple[Path, Path]:
    """The figure and the checkpoint."""
    return output.with_suffix(".png"), output.with_suffix(".checkpoint.nc")


def _prepare(output: Path, overwrite: bool, resume: bool, inputs: list[Path | None]) -> None:
    from jaxccsi.io import writer
    from jaxccsi.io.files import require_writable

    require_writable(output, overwrite, inputs)
    writer(cs.Result, output)
    figure, checkpoint = _beside(output)
    require_writable(figure, overwrite, inputs)
    if checkpoint.exists() and not (resume or overwrite):
        raise InputError(
            f"{checkpoint} holds an unfinished run. "
            "Continue it with --resume, or discard it with --overwrite."
        )
    require_writable(checkpoint, True, inputs)


def _run(
    problem: "cs.Problem",
    output: Path,
    overwrite: bool,
    source: str,
    truth: "cs.Phantom | None",
    options: dict[str, Any],
) -> None:
    import jax

    figure, checkpoint = _beside(output)
    is_first = jax.process_index() == 0
    if is_first and not options.get("resume"):
        checkpoint.unlink(missing_ok=True)
    try:
        result = cs.invert(problem, checkpoint=checkpoint, **options)
    except Interrupted as interruption:
        if is_first:
            interruption.result.plot(checkpoint.with_suffix(".png"), overwrite=True)
            note(f"{interruption} Repeat the command with --resume.")
        raise typer.Exit(128 + interruption.signal) from None
    if not is_first:
        return
    result = replace(
        result, settings=result.settings | {"input": source.encode(errors="replace").decode()}
    )
    result.save(output, overwrite=overwrite)
    result.plot(figure, overwrite=overwrite)
    for leftover in (checkpoint, checkpoint.with_suffix(".png")):
        leftover.unlink(missing_ok=True)
    summary(result)
    if truth is not None:
        say(f"Error against the true image: {result.error(truth):.3f}")
    say(f"Wrote {output} and {figure}")


def _start_jax(precision: str, cluster: tuple[str, int, int] | None, shard: str | None) -> None:
    import jax

    if precision == "double":
        jax.config.update("jax_enable_x64", True)
    if cluster is not None:
        if shard is None or ":" not in cluster[0] or not 0 <= cluster[2] < cluster[1]:
            raise InputError(
                "Join processes as in --shard sources --cluster node1:7000 2 0, with an index "
                "below the count."
            )
        # JAX would take SIGTERM for itself, and the run needs it to write a checkpoint.
        jax.config.update("jax_enable_preemption_service", False)
        jax.distributed.initialize(
            *cluster, coordinator_bind_address=cluster[0], cluster_detection_method="deactivate"
        )


def _method(name: str, bounds: "cs.Bounds") -> Any:
    require_choice("method", name.lower(), ("auto", "cc-csi", "mr-csi", "csi"))
    return getattr(cs, name.lower().replace("-", "_"))(bounds)


def _rules(stop: str | None, time_limit: str | None) -> list[Any]:
    named = {"discrepancy": cs.Discrepancy(), "stagnation": cs.Stagnation()}
    rules: list[Any] = []
    for name in stop.lower().split(",") if stop else []:
        require_choice("stop rule", name, named)
        rules.append(named[name])
    if time_limit is not None:
        rules.append(
            cs.TimeLimit(*values.numbers(time_limit, "--time-limit", "5min", values.SECONDS, (1,)))
        )
    return rules


def _calibration(text: str | None, reference: tuple[Path, str] | None, reading: Reading) -> Any:
    if reference is None:
        return text and values.calibration(text)
    if text is not None:
        raise InputError("--reference is a calibration of its own. Leave --calibration out.")
    return cs.Reference(reading.read(reference[0]), values.phantom(reference[1]).shapes)  # type: ignore[arg-type]
