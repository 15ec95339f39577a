"""The runs behind ``format_version_2``, on the public names of release 0.2.0.

That release wrote the folder with ``python -m tests.runs_0_2``. Later ones only read it.
"""

import functools
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import optax

import jaxccsi as cs
from tests import rod, tank

FOLDER = Path(__file__).parent / "format_version_2"
SAVED_AT, ENDED_AT = 3, 6
QUIET = {"progress": False, "assess": False}
SMALL = cs.Grid.square(0.12, 8)
BALL = cs.Sphere((0.004, 0.0, 0.005), 0.018, cs.Medium(2.2, 0.03))


def pull(problem, fields, target):
    return jnp.mean(jnp.abs(fields.contrast - target) ** 2)


class Pull(eqx.Module):
    target: jax.Array

    def __call__(self, problem, fields):
        return pull(problem, fields, self.target)


def small_problem():
    return cs.Problem.from_measurements(cs.read(FOLDER / "rod.nc"), SMALL)


def tank_problem():
    return cs.Problem.from_measurements(cs.read(FOLDER / "tank.nc"), cs.Grid.circle(0.04, 0.008))


def in_a_tank(iterations, **options):
    method = cs.stages.GaussNewton(tolerance=0.0, bounds=cs.Bounds((1, 80)))
    return cs.invert(tank_problem(), method, iterations, **QUIET | options)


def in_a_volume(iterations, **options):
    grid = cs.Grid.square(0.05, 4, (0, 0, 0))
    problem = cs.Problem.from_measurements(cs.read(FOLDER / "volume.nc"), grid)
    return cs.invert(problem, cs.cc_csi(), iterations, **QUIET | options)


def with_own_terms(iterations, **options):
    method = cs.cie().with_term(functools.partial(pull, target=1.0), 0.01, name="tv_re")
    method = method.with_term(Pull(jnp.ones(SMALL.shape)), 0.01, name="tv_im")
    method = method.with_term(jax.tree_util.Partial(pull, target=0.5), 0.01, name="L1/L2")
    return cs.invert(small_problem(), method, iterations, **QUIET | options)


def under_optax(iterations, **options):
    stop = functools.partial(_after, iterations)
    return cs.minimize(small_problem(), optax.adam(0.02), cs.csi(), 9, stop=stop, **QUIET | options)


def _after(iterations, status):
    return "enough" if len(status.cost) >= iterations else None


RUNS = {"tank": in_a_tank, "volume": in_a_volume, "terms": with_own_terms, "optax": under_optax}


def write():
    positions, directions = cs.dome(3, radius=0.12)
    ends = {"transmitter_directions": directions, "receiver_directions": directions}
    volume = cs.exact_sphere(BALL, cs.experiment([3e9], positions, positions, **ends))
    walled = {"flaws": cs.Flaws(), "enclosure": 0.1}
    cs.write(rod.data(), FOLDER / "rod.nc")
    cs.write(tank.data(**walled), FOLDER / "tank.nc")
    for suffix in ("nc", "csv", "npz", "mat"):
        cs.write(volume, FOLDER / f"volume.{suffix}")
    for name, run in RUNS.items():
        run(SAVED_AT, checkpoint=FOLDER / f"checkpoint_{name}.nc")
        run(ENDED_AT, assess=True, uncertainty=name == "tank").save(FOLDER / f"result_{name}.nc")
    cs.invert(small_problem(), cs.auto(), 40, checkpoint=FOLDER / "checkpoint_auto.nc", **QUIET)
    baseline = cs.Baseline(tank_problem(), cs.load(FOLDER / "result_tank.nc"))
    bleed = cs.Disk(tank.ROD.centre, 0.006, cs.Medium(55, 1.3))
    baseline.change(tank.data(layers=[tank.ROD, bleed], **walled)).save(FOLDER / "result_change.nc")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    write()
