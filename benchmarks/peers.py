"""Forward solves beside other open solvers, at equal accuracy against the exact series."""

import os
import time
import timeit
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxccsi as cs
from benchmarks.report import header, row
from jaxccsi.cli.process import use_cores

DISK, DISK_GRID = cs.Disk((0, 0), 0.3, cs.Medium(2.0)), cs.Grid.square(1.0, 96)


def deepinv() -> None:
    """The data of a disk three wavelengths wide, and the gradient of their energy."""
    use_cores()
    own = {f'jaxccsi, `shard="{shard}"`': _ours(shard) for shard in ("no", "sources")}
    _table({"deepinv": _deepinvs()} | own)


def seconds_of_disk(solver: str) -> float:
    return (_deepinvs() if solver == "deepinv" else _ours("no"))[0]


def _exact() -> cs.Measurements:
    return cs.exact_cylinder(DISK, cs.experiment([1.53e9], cs.ring(12, 3.0, 7), cs.ring(32, 3.0)))


def _ours(shard: str) -> tuple[float, float]:
    problem = cs.Problem.from_measurements(exact := _exact(), DISK_GRID, shard=shard)

    def energy(contrast: jax.Array, problem: cs.Problem) -> tuple[jax.Array, jax.Array]:
        data = cs.simulate(problem, contrast, tolerance=3e-3).scattered
        return jnp.sum(jnp.abs(data) ** 2), data

    gradient, point = (
        jax.jit(jax.grad(energy, has_aux=True)),
        problem.contrast_of(cs.Phantom([DISK])),
    )
    return _timed(lambda: jax.block_until_ready(gradient(point, problem))[1], exact)


def _deepinvs() -> tuple[float, float]:
    import torch
    from deepinv.physics import Scattering

    exact, device = (
        _exact(),
        "cpu"
        if os.environ.get("JAX_PLATFORMS") == "cpu" or not torch.cuda.is_available()
        else "cuda",
    )
    contrast = cs.Phantom([DISK]).image(DISK_GRID).permittivity[None, None] - 1
    antennas = [
        torch.tensor(points.T, device=device).float()
        for points in (exact.receivers, exact.transmitters)
    ]
    wavenumber = float(cs.Medium().wavenumber(exact.frequencies[0]).real)

    class Centred(Scattering):
        """Version 0.5.0 spaces its pixels by 1/95 but gives them a width of 1/96, which alone
        makes an error of 20 % here."""

        def get_img_grid(self, device: Any, dtype: Any) -> tuple[Any, ...]:
            return tuple(axis * 95 / 96 for axis in super().get_img_grid(device, dtype))

    def timed(tolerance: float) -> tuple[float, float]:
        config, place = (
            Scattering.SolverConfig(tol=tolerance),
            {"device": device, "dtype": torch.complex64},
        )
        physics = Centred(96, *antennas, wavenumber, config, **place)

        def run() -> np.ndarray:
            data = physics.A(torch.tensor(contrast, requires_grad=True, **place))
            data.abs().square().sum().backward()
            return data.detach().cpu().numpy().conj()

        return _timed(run, exact)

    # Its other solvers fail in 0.5.0. Of its tolerances, the loosest that costs little accuracy.
    trials = [timed(tolerance) for tolerance in (1e-3, 5e-4, 3e-4, 2e-4, 1e-4)]
    return min(trial for trial in trials if trial[1] < 1.1 * trials[-1][1])


def macromax() -> None:
    """One dipole beside a sphere. macromax also needs the empty space, and absorbing walls.

    Its manual advises FFTW, single precision, coarse samples and a weak boundary. So it runs at
    many settings, and the table has those that no other beats in both time and error.
    """
    import pyfftw  # noqa: F401 (macromax would quietly do without)
    from macromax import Grid, solve
    from macromax.bound import LinearBound

    ball, frequency = cs.Sphere((0, 0, 0), 0.018, cs.Medium(2.6)), 4e9
    source = np.array([-0.04, 0, 0])
    places = 0.004 * np.array([(10, 0, 0), (7, 7, 0), (0, 10, 0), (7, 0, 7), (-7, 7, 0)])
    along_z = {"transmitter_directions": [(0, 0, 1)], "receiver_directions": [(0, 0, 1)]}
    exact = cs.exact_sphere(ball, cs.experiment([frequency], source, places, **along_z))

    def theirs(cell: float, count: int, extinction: float) -> tuple[float, float]:
        grid, own = Grid([count] * 3, cell), cs.Grid.square(count * cell, count, [-cell / 2] * 3)
        permittivity = cs.Phantom([ball]).image(own).permittivity.T

        def dipole(place: np.ndarray) -> np.ndarray:
            """A Gaussian radiates as a point does, whose ringing on a spectral grid it avoids."""
            offsets = np.indices([count] * 3).T - count // 2 - place / cell
            return np.multiply.outer([0, 0, 1], np.exp(-np.sum(offsets**2, axis=-1).T / 2))

        def field(epsilon: np.ndarray) -> tuple[float, np.ndarray]:
            current, start = dipole(source), time.perf_counter()
            solution = solve(
                grid,
                vacuum_wavelength=cs.Medium().wavelength(frequency),
                current_density=current,
                epsilon=epsilon,
                bound=LinearBound(grid, count * cell / 2 - 0.048, extinction),
                dtype=np.complex64,
                callback=lambda state: state.iteration < 2000 and state.residue > 1e-3,
            )
            seconds = time.perf_counter() - start
            return seconds, np.array([np.vdot(solution.E, dipole(place)) for place in places])

        (_, empty), (seconds, total) = field(np.ones_like(permittivity)), field(permittivity)
        return seconds, _error(total - empty, exact)

    def ours(cells: int) -> tuple[float, float]:
        own = cs.Grid.square(0.0361, cells, (0, 0, 0))
        return _timed(lambda: cs.measure(cs.Phantom([ball]), exact, own).scattered, exact)

    trials = {
        f"macromax, {count}³ cells of {1e3 * cell:g} mm, extinction {loss}": theirs(
            cell, count, loss
        )
        for cell, counts in {0.008: (24, 32, 48), 0.006: (32, 48), 0.004: (48, 64)}.items()
        for count in counts
        for loss in (0.25, 0.5)
    }
    front = {
        name: own
        for name, own in sorted(trials.items(), key=lambda trial: -trial[1][0])
        if not any(seconds < own[0] and error < own[1] for seconds, error in trials.values())
    }
    _table(front | {f"jaxccsi, {n}³ cells": ours(n) for n in (6, 19)})


def _table(solvers: dict[str, tuple[float, float]]) -> None:
    """Speeds are relative to the first."""
    header("Solver", "Error", "Speed")
    for name, (seconds, error) in solvers.items():
        row(name, f"{100 * error:.1f} %", f"{next(iter(solvers.values()))[0] / seconds:.0f}")


def _timed(run: Callable[[], Any], exact: cs.Measurements) -> tuple[float, float]:
    """Seconds once it is compiled, and the error."""
    error = _error(run(), exact)
    return float(np.median(timeit.repeat(run, number=1, repeat=5))), error


def _error(data: Any, exact: cs.Measurements) -> float:
    """After the best complex factor, since each solver has its own unit of source."""
    found, wanted = np.ravel(data), exact.scattered.ravel()
    return float(
        np.linalg.norm(found * np.vdot(found, wanted) / np.vdot(found, found) - wanted)
        / np.linalg.norm(wanted)
    )
