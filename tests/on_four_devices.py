"""Run by test_sharding in a process of its own, since the device count is fixed at start."""

import math
import re
import sys

import jax

import jaxccsi as cs
from jaxccsi.runtime import sharding
from jaxccsi.runtime.sharding import Shard
from jaxccsi.runtime.solver_loops import ContrastSourceLoop
from jaxccsi.solvers import polak_ribiere
from tests import rod

axis, polarization, solver, name = sys.argv[1:]
assert jax.device_count() == 4
setup = cs.experiment(
    [1e9, 1.5e9, 2e9], cs.ring(5, 0.5, 7), cs.ring(40, 0.55), polarization, gap=30
)
problem = cs.Problem.from_measurements(cs.exact_cylinder(rod.DISK, setup), rod.GRID, solver=solver)
method = getattr(cs, name)()
alone = rod.invert(problem, method, 12)
rod.invert(problem, method, 5, shard=axis, checkpoint="run.nc")
spread = rod.invert(problem, method, 12, shard=axis, checkpoint="run.nc", resume=True)
assert rod.error(spread.contrast, alone.contrast) < 1e-9
assert rod.error(spread.cost, alone.cost) < 1e-9
assert rod.error(spread.fields.sources, alone.fields.sources) < 1e-9
assert sharding.place(problem, Shard.AUTO) is None  # too small to gain

loop = ContrastSourceLoop(problem, method, None, Shard(axis))
state, _ = loop.advance(loop.start(), 1)
assert state.fields.sources.addressable_shards[0].data.size * 4 == state.fields.sources.size
program = polak_ribiere.advance.lower(loop.placed, method, state, 1).compile().as_text()
crossing = re.findall(
    r"= (.*?) (?:all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter)\S*\(", program
)
sizes = [
    math.prod(map(int, filter(None, s.split(","))))
    for c in crossing
    for s in re.findall(r"\[([\d,]*)\]", c)
]
assert sizes and max(sizes) <= problem.incident[0, 0].size, crossing
