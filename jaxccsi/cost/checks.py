"""Compare a hand-derived gradient, step or adjoint with an independent one, and name the slip."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact, PyTree

from jaxccsi.base.arrays import Scalar, expanded
from jaxccsi.base.errors import InputError
from jaxccsi.cost.term import require_real_scalar

Function = Callable[[PyTree], Scalar]
Vector = Inexact[np.ndarray, " entry"]

FACTORS = {
    1.0: [],
    -1.0: ["has the wrong sign"],
    2.0: ["is too large by a factor of 2"],
    0.5: ["is too small by a factor of 2"],
    -2.0: ["has the wrong sign", "is too large by a factor of 2"],
    -0.5: ["has the wrong sign", "is too small by a factor of 2"],
}


@dataclass(frozen=True)
class Check:
    """The outcome of a comparison. It is true if it passed; ``diagnosis`` says what is wrong.

    Attributes:
        name: What was checked.
        error: Relative.
        tolerance: The largest error that passes.
    """

    name: str
    error: float
    tolerance: float
    diagnosis: str = ""

    @property
    def passed(self) -> bool:
        return bool(self.error <= self.tolerance) and not self.diagnosis

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        verdict = "passed" if self.passed else "FAILED"
        figures = f"error {self.error:.1e} (at most {self.tolerance:.0e})"
        return f"{self.name}: {verdict}, {figures}. {self.diagnosis}".strip()


def check_gradient(
    function: Function,
    gradient: Callable[[PyTree], PyTree] | PyTree,
    point: PyTree,
    *,
    tolerance: float | None = None,
) -> Check:
    """Compare a gradient with ``jax.grad``, and put it to a Taylor test, which needs no autodiff.

    The gradient is the paper's, ∂f/∂x + i ∂f/∂y: the conjugate of what ``jax.grad`` returns.

    Args:
        function: From a pytree to a real number.
        gradient: Yours, as a function of the point or as its value there.
        point: Where to check.
        tolerance: Of the relative error; by default 1e-4 in single precision and 1e-10 in double.

    Examples:
        >>> z = jnp.array([1 + 2j, 3 - 1j])
        >>> check_gradient(lambda z: jnp.sum(jnp.abs(z) ** 2), lambda z: z, z).diagnosis
        'The gradient is too small by a factor of 2.'
    """
    point = jax.tree.map(jnp.asarray, point)
    require_real_scalar(function(point), "The function")
    given = gradient(point) if callable(gradient) else gradient
    if jax.tree.map(jnp.shape, given) != jax.tree.map(jnp.shape, point):
        raise InputError(
            f"The gradient must be shaped like the point, {jax.tree.map(jnp.shape, point)}."
        )
    tolerance = _tolerance(point) if tolerance is None else tolerance
    claimed, reference = _flat(given), _flat(jax.grad(function)(point)).conj()
    error = relative_error(claimed, reference)
    if not error <= tolerance:
        return Check("gradient", error, tolerance, _diagnose("The gradient", claimed, reference))
    if not _passes_taylor_test(function, point, given):
        message = (
            "It equals autodiff, but fails the Taylor test: "
            "the function is not smooth here, or hides a dependence from JAX."
        )
        return Check("gradient", error, tolerance, message)
    return Check("gradient", error, tolerance)


def check_step(
    function: Function,
    step: Any,
    point: PyTree,
    direction: PyTree,
    *,
    tolerance: float | None = None,
) -> Check:
    """Check that ``point + step * direction`` is a minimum along the direction.

    ``step`` is a real number, or an array over the leading axes, such as (frequency, source).

    Args:
        function: From a pytree to a real number.
        point: Where the step starts.
        direction: Shaped like the point.
        tolerance: Of the relative error; by default 1e-4 in single precision and 1e-10 in double.

    Examples:
        >>> check_step(lambda x: (x - 3.0) ** 2, -3.0, 0.0, 1.0).diagnosis
        'The step has the wrong sign.'
    """
    point, direction = jax.tree.map(jnp.asarray, (point, direction))
    dtype = require_real_scalar(jnp.asarray(function(point)), "The function").dtype
    if jnp.iscomplexobj(step):
        raise InputError(
            "The step is complex. A step along a direction is real: take the real part."
        )
    step = jnp.asarray(step, dtype)
    tolerance = _tolerance(point) if tolerance is None else tolerance

    def line(steps: Array) -> Scalar:
        return function(
            jax.tree.map(lambda x, change: x + expanded(steps, change) * change, point, direction)
        )

    before, after = (_flat(jax.grad(line)(steps)).real for steps in (0 * step, step))
    error = relative_error(before + after, before)
    if not error <= tolerance:
        secant = np.divide(
            _flat(step) * before, before - after, out=0 * _flat(step), where=before != after
        )
        return Check("step", error, tolerance, _diagnose("The step", _flat(step), secant))
    if line(step) > (line(0.5 * step) + line(1.5 * step)) / 2 + tolerance * jnp.abs(line(step)):
        return Check("step", error, tolerance, "The step leads to a maximum, not a minimum.")
    return Check("step", error, tolerance)


def check_adjoint(
    operator: Callable[[Array], Array],
    example: Array,
    adjoint: Callable[[Array], Array] | None = None,
    *,
    tolerance: float | None = None,
) -> Check:
    """Check ⟨A x, y⟩ = ⟨x, Aᴴ y⟩ on random x shaped like ``example``.

    Without ``adjoint``, ``operator.adjoint`` is used.

    Args:
        operator: A linear function, or an ``Operator``.
        tolerance: Of the relative error; by default 1e-4 in single precision and 1e-10 in double.

    Examples:
        >>> check_adjoint(lambda x: 2j * x, jnp.ones(3) + 0j, lambda y: -2j * y).passed
        True
    """
    adjoint = adjoint or operator.adjoint  # type: ignore[attr-defined]
    rng, products = np.random.default_rng(0), []
    for _ in range(3):
        x = random_like(example, rng)
        image = operator(x)
        y = random_like(image, rng)
        products.append((np.vdot(_flat(adjoint(y)), _flat(x)), np.vdot(_flat(y), _flat(image))))
    claimed, reference = np.transpose(products)
    if getattr(operator, "real_linear", False):
        claimed, reference = claimed.real, reference.real
    error = relative_error(claimed, reference)
    tolerance = _tolerance(example) if tolerance is None else tolerance
    diagnosis = "" if error <= tolerance else _diagnose("The adjoint", claimed, reference)
    return Check("adjoint", error, tolerance, diagnosis)


def relative_error(values: Any, reference: Any) -> float:
    difference = np.linalg.norm(_flat(values) - _flat(reference))
    size = np.linalg.norm(_flat(reference))
    return float(difference / size) if size else float(difference != 0)


def random_like(tree: PyTree, rng: np.random.Generator) -> PyTree:
    def draw(leaf: Array) -> Array:
        real, imaginary = rng.normal(size=(2, *leaf.shape))
        return jnp.asarray(real + 1j * imaginary if jnp.iscomplexobj(leaf) else real, leaf.dtype)

    return jax.tree.map(draw, tree)


def _diagnose(subject: str, claimed: Vector, reference: Vector) -> str:
    if not np.isfinite(claimed).all() or not np.isfinite(reference).all():
        return f"{subject} or its reference is not finite. Look for a root or a division at zero."
    for slip, candidate in (
        ([], reference),
        (["is conjugated"], reference.conj()),
        (["lacks its imaginary part"], reference.real),
    ):
        for factor, slips in FACTORS.items():
            if slip + slips and relative_error(claimed, factor * candidate) < 1e-3:
                return f"{subject} {' and '.join(slip + slips)}."
    if reference.any():
        factor = np.vdot(reference, claimed) / np.vdot(reference, reference)
        if relative_error(claimed, factor * reference) < 1e-3 < abs(factor - 1):
            return (
                f"{subject} is off by the constant factor {np.real_if_close(factor.round(4)):.4g}."
            )
    return f"{subject} differs by more than a conjugate or a factor. Look for a missing term."


def _passes_taylor_test(function: Function, point: PyTree, gradient: PyTree) -> bool:
    """f(x + hv) − f(x) − h⟨g, v⟩ must fall as h², until it drowns in rounding."""
    direction = random_like(point, np.random.default_rng(0))
    direction = jax.tree.map(lambda x, v: v * (jnp.abs(x).mean() or 1), point, direction)
    slope, value = np.vdot(_flat(gradient), _flat(direction)).real, float(function(point))
    steps = 0.1 / 4.0 ** np.arange(8)
    points = (jax.tree.map(lambda x, v, h=h: x + h * v, point, direction) for h in steps.tolist())
    values = np.array([function(moved) for moved in points], float)
    remainders = np.abs(values - value - steps * slope)
    clear = remainders[remainders > 30 * _epsilon(point) * np.abs([value, *values]).max()]
    return bool(
        np.isfinite(values).all()
        and (len(clear) < 2 or np.log(clear[-2] / clear[-1]) / np.log(4) > 1.5)
    )


def _flat(tree: PyTree) -> Vector:
    return np.concatenate([np.ravel(np.asarray(leaf, complex)) for leaf in jax.tree.leaves(tree)])


def _epsilon(tree: PyTree) -> float:
    return max(float(jnp.finfo(leaf.dtype).eps) for leaf in jax.tree.leaves(tree))


def _tolerance(tree: PyTree) -> float:
    return 1e-10 if _epsilon(tree) < 1e-10 else 1e-4
