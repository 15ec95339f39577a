"""Microwave imaging by cross-correlated contrast source inversion, in JAX.

The public names stand in ``__init__.pyi``. They are imported on first use, so that reading a file
does not wait for JAX.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
