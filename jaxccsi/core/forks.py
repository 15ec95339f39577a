"""JAX's threads do not survive a fork, so a forked worker would hang in its first computation."""

import os

from jaxccsi.core.errors import InputError

_first_user: dict[str, int] = {}  # a fork inherits it, and a spawned process does not


def require_unforked() -> None:
    """Call it before any work in JAX."""
    if _first_user.setdefault("process", os.getpid()) != os.getpid():
        raise InputError(
            "This process was forked from one that had used JAX, so it would hang. Start workers "
            "with 'spawn', as in multiprocessing.get_context('spawn').Pool()."
        )
