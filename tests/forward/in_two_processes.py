"""Run twice at once by test_sharding, as two processes with two devices each."""

import sys

import numpy as np

import jaxccsi as cs
from jaxccsi.base.parallel import gathered
from jaxccsi.cli.process import join
from jaxccsi.physics.antennas import Space
from tests import rod

axis, address, index = sys.argv[1:]
join((address, 2, int(index)), axis)
data = cs.exact_cylinder(
    rod.DISK, cs.experiment([1e9, 1.2e9, 1.5e9, 2e9], cs.ring(8, 0.5, 7), cs.ring(20, 0.55))
)
grid, computed = cs.Grid.square(0.2, 46), []


def counted(function):
    def spy(*arguments):
        computed.append((field := function(*arguments)).size)
        return field

    return spy


Space.emitted, Space.sensed = counted(Space.emitted), counted(Space.sensed)
alone = cs.Problem.from_measurements(data, grid)
work = sum(computed)
shared = cs.Problem.from_measurements(data, grid, shard=axis)
assert sum(computed) - work < 0.55 * work
assert [4 * shard.data.size for shard in shared.incident.addressable_shards] == [
    alone.incident.size
] * 2
assert rod.error(gathered(shared.incident), alone.incident) < 1e-12
assert rod.error(shared.illumination, alone.illumination) < 1e-12

simulation = cs.simulate(shared, rod.PHANTOM)
assert not simulation.total_field.is_fully_addressable
assert rod.error(gathered(simulation.scattered), cs.simulate(alone, rod.PHANTOM).scattered) < 1e-8
assert rod.error(shared.as_measured(simulation.scattered), data.scattered) < 0.02

stages = cs.stages.ContrastSource(iterations=32), cs.stages.Fill(), cs.stages.GaussNewton(steps=2)
options = {"shard": axis, "uncertainty": True, "checkpoint": "run.nc", "progress": False}
small = cs.Problem.from_measurements(data, rod.GRID, shard=axis)
result = cs.invert(small, cs.stages.Pipeline(stages), **options)
assert result.error(rod.PHANTOM) < 0.4 and np.isfinite(result.permittivity_std).all()
