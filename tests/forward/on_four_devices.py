"""Run by test_sharding in a process of its own, since the device count is fixed at start."""

import math
import re
import sys

import jax

import jaxccsi as cs
from jaxccsi.forward.sharding import Placement, Shard
from jaxccsi.run.loops import loop_of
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
assert Placement.for_loop(Shard.AUTO, problem.incident.shape) is None  # too small to gain

loop = loop_of(problem, method, None, Shard(axis))
state, _ = loop.advance(loop.init(), 1)
assert state.fields.sources.addressable_shards[0].data.size * 4 == state.fields.sources.size
program = polak_ribiere.advance.jitted.lower(*loop.steps.args, state, 1).compile().as_text()
crossing = re.findall(
    r"= (.*?) (?:all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter)\S*\(", program
)
sizes = [
    math.prod(map(int, filter(None, s.split(","))))
    for c in crossing
    for s in re.findall(r"\[([\d,]*)\]", c)
]
assert sizes and max(sizes) <= problem.incident[:, 0].size, crossing


if name == "cc_csi" and solver == "fft":  # a user's functions see the padded problem
    own = method.with_term(lambda p, f: cs.terms.cross_error(p, f), 0.1, residual=True)
    own = own.with_contrast(lambda size: size * alone.contrast, 0.5)
    rod.invert(problem, own, 2, initial=alone, checkpoint="own.nc")
    options = {"initial": alone, "shard": axis, "checkpoint": "own.nc", "resume": True}
    found = rod.invert(problem, own, 4, **options).parameters
    assert rod.error(found, rod.invert(problem, own, 4, initial=alone).parameters) < 1e-9

if solver == "fft":
    descend = cs.stages.GaussNewton(steps=2)
    first, second = (rod.invert(problem, descend, shard=own) for own in ("no", axis))
    assert rod.error(second.contrast, first.contrast) < 0.02  # its solves end at other steps

    loops = [
        loop_of(problem, cs.gauss_newton(), alone.contrast, own) for own in (Shard.NO, Shard(axis))
    ]
    held = [
        sum(
            leaf.addressable_shards[0].data.nbytes
            for leaf in jax.tree.leaves(loop.advance(loop.init(), 1)[0])
        )
        for loop in loops
    ]
    assert held[1] < 0.42 * held[0], held

    def most_on_one_device(tree):
        arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
        shards = [shard for array in arrays for shard in array.addressable_shards]
        return max(sum(s.data.nbytes for s in shards if s.device == d) for d in jax.devices())

    wide = cs.experiment(
        [1e9, 1.2e9, 1.5e9, 2e9], cs.ring(24, 0.5, 7), cs.ring(7, 0.55), polarization
    )
    wide = cs.exact_cylinder(rod.DISK, wide)
    whole, shared = (
        cs.Problem.from_measurements(wide, rod.GRID, shard=own) for own in ("no", axis)
    )
    assert most_on_one_device(shared) < 0.6 * most_on_one_device(whole)
    first, second = (cs.simulate(own, alone.contrast) for own in (whole, shared))
    assert rod.error(second.scattered, first.scattered) < 1e-8
    assert most_on_one_device(second) < 0.26 * most_on_one_device(first)
    if polarization == "tm":
        stages = [cs.stages.ContrastSource(iterations=32), cs.stages.Fill(), descend]
        result = rod.invert(shared, cs.stages.Pipeline(stages), shard=axis, uncertainty=True)
        assert result.error(rod.PHANTOM) < 0.4
