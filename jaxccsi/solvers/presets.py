"""The named methods."""

from dataclasses import replace

from jaxccsi.base.arrays import Scalar, is_traced
from jaxccsi.base.errors import InputError
from jaxccsi.cost import library as built_in
from jaxccsi.cost.bounds import PHYSICAL, Bounds
from jaxccsi.cost.penalty import EXCESS, MOST_LOSS_WEIGHT, Prior, smoothed_misfit
from jaxccsi.solvers.gauss_newton import Accuracy, GaussNewton
from jaxccsi.solvers.method import Method


def cc_csi(bounds: Bounds = PHYSICAL, gradients: str = "hand") -> Method:
    """Cross-correlated CSI (Sun, Kooij and Yarovoy, 2018).

    Its cost is (4): η^S ‖y − Φ j‖² + η^D ‖χ e − j‖² + η^S ‖y − Φ χ e‖².

    Args:
        bounds: On the permittivity and the conductivity.
        gradients: ``"hand"`` for the paper's derivatives, or ``"autodiff"`` for JAX's.

    Examples:
        >>> cc_csi().names
        ['data', 'state', 'cross']
    """
    terms = built_in.data(), built_in.state(), built_in.cross()
    return Method(terms, bounds, gradients, name="cc-csi")


def mr_csi(bounds: Bounds = PHYSICAL, gradients: str = "hand") -> Method:
    """Multiplicatively regularized CSI.

    Its cost is (η^S ‖y − Φ j‖² + η^D ‖χ e − j‖²) × a weighted total variation.

    Args:
        bounds: On the permittivity and the conductivity.
        gradients: ``"hand"`` for the paper's derivatives, or ``"autodiff"`` for JAX's.

    Examples:
        >>> mr_csi().names
        ['data', 'state', 'multiplicative_tv']
    """
    terms = built_in.data(), built_in.state(), built_in.multiplicative_tv()
    return Method(terms, bounds, gradients, name="mr-csi")


def csi(bounds: Bounds = PHYSICAL, gradients: str = "hand") -> Method:
    """Contrast source inversion, with the contrast in closed form.

    Its cost is η^S ‖y − Φ j‖² + η^D ‖χ e − j‖².

    Args:
        bounds: On the permittivity and the conductivity.
        gradients: ``"hand"`` for the paper's derivatives, or ``"autodiff"`` for JAX's.

    Examples:
        >>> csi().names
        ['data', 'state']
    """
    return Method(
        (built_in.data(), built_in.state()), bounds, gradients, closed_form=True, name="csi"
    )


def cie(bounds: Bounds = PHYSICAL, beta: float | Scalar = 2.0) -> Method:
    """The contraction integral equation (Zhong, Lambert, Lesselier and Chen, 2016).

    It is CSI with the state error of each cell divided by |1 + βχ/ε_b|, which weakens the multiple
    scattering in dense cells.

    Args:
        bounds: On the permittivity and the conductivity.
        beta: β. Near 0 the cost is that of CSI.

    Examples:
        >>> cie().names
        ['data', 'state']
    """
    return Method((built_in.data(), built_in.contracted_state(beta)), bounds, name="cie")


def gauss_newton(bounds: Bounds = PHYSICAL, noise: float | Scalar | None = None) -> Method:
    """Gauss-Newton on the contrast alone. It is the solver of ``auto``, and needs no settings.

    Its cost is η^S ‖y − Φ j‖² times the root of the total variation, where j comes from a forward
    solve. It starts from an empty image, and is a local method: a dense target needs a ``start``.

    Args:
        bounds: On the permittivity and the conductivity.
        noise: Relative to the scattered field. With it the cost is that of ``auto``'s last run,
            which smooths less for the part of the misfit that is noise, and favours little loss
            and, once the data fit, sharp edges.

    Examples:
        >>> gauss_newton().names
        ['data', 'smoothness']
    """
    prior = Prior()
    if noise is not None:
        fitting = (_checked_noise(noise) ** 2 + EXCESS**2) ** 0.5
        prior = Prior(noise=noise, sharp_below=1.1 * fitting, most_loss_weight=MOST_LOSS_WEIGHT)
    return Method(
        smoothed_misfit(prior), bounds, name="gauss-newton", iterations=30, solver=GaussNewton()
    )


def _checked_noise(noise: float | Scalar) -> float | Scalar:
    if not (is_traced(noise) or 0 <= noise < 1):
        raise InputError(
            f"Give the noise as a fraction of the scattered field, from 0 to 1, not {noise}."
        )
    return noise


def dbim(
    bounds: Bounds = PHYSICAL,
    regularization: float = 0.1,
    steps: int = 30,
    noise: float | None = None,
) -> Method:
    """The distorted Born iteration (Chew and Wang, 1990): Born's step, about the image so far.

    Only an early end keeps it from fitting the noise: it stops once a step gains less than 2 %.

    Args:
        bounds: On the permittivity and the conductivity.
        regularization: Of each update, as in ``born``.
        steps: The most to take.
        noise: Relative to the scattered field. It also stops at this misfit.

    Examples:
        >>> dbim().name
        'dbim'
    """
    if not (is_traced(regularization) or regularization > 0):
        raise InputError(f"The regularization must be positive, not {regularization}.")
    misfit, _ = smoothed_misfit(Prior())
    enough = None if noise is None else 1.05 * _checked_noise(noise)
    solver = GaussNewton(regularization, 0.02, enough, Accuracy(inner_steps=64))
    return Method((misfit,), bounds, name="dbim", iterations=steps, solver=solver)


def born(bounds: Bounds = PHYSICAL, regularization: float = 0.01) -> Method:
    """Born's approximation: minimize ‖y − Φ χ e_inc‖² + λ‖χ‖². It holds for faint targets only.

    Args:
        bounds: On the permittivity and the conductivity.
        regularization: λ, relative to the first term's curvature along its gradient.

    Examples:
        >>> born().name
        'born'
    """
    return replace(dbim(bounds, regularization, steps=1), name="born")


def som(bounds: Bounds = PHYSICAL, level: float = 0.2, iterations: int = 512) -> Method:
    """Subspace optimization (Chen, 2010): CSI over that part of j which the data leave open.

    Args:
        bounds: On the permittivity and the conductivity.
        level: Singular values of Φ above this share of the largest determine their part of j.
        iterations: How many to run, unless ``invert`` is given a number.

    Examples:
        >>> som().name
        'som'
    """
    if not 0 < level < 1:
        raise InputError(f"The level must lie between 0 and 1, not {level}.")
    return replace(csi(bounds), name="som", subspace=level, iterations=iterations)


def back_propagation(bounds: Bounds = PHYSICAL) -> Method:
    """The sources j ∝ Φᴴy, and the contrast that best explains them: where CSI starts.

    Args:
        bounds: On the permittivity and the conductivity.

    Examples:
        >>> back_propagation().name
        'back-propagation'
    """
    return replace(csi(bounds), name="back-propagation", iterations=0)
