"""Single or double precision, without touching JAX's configuration."""

import jax
import numpy as np

from jaxccsi.core.errors import InputError, require_choice


def complex_dtype(precision: str | None) -> np.dtype:
    """The dtype for ``"single"`` or ``"double"``; None follows JAX's x64 mode."""
    widest = np.dtype(jax.dtypes.canonicalize_dtype(np.complex128))
    if precision is None:
        return widest
    require_choice("precision", precision, ("single", "double"))
    if precision == "double" and widest != np.complex128:
        raise InputError(
            "Double precision needs JAX's x64 mode. Call "
            "jax.config.update('jax_enable_x64', True) first, or set JAX_ENABLE_X64=1."
        )
    return np.dtype(np.complex64 if precision == "single" else np.complex128)


def real_dtype(dtype: np.dtype) -> np.dtype:
    return np.finfo(dtype).dtype
