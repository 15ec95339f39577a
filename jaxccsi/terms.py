"""The cost terms that ship with the package."""

from jaxccsi.cost.library import (
    cross,
    data,
    huber_data,
    multiplicative_tv,
    prior,
    state,
    support,
    tikhonov,
    total_variation,
)
from jaxccsi.cost.paper import cross_error, data_error, state_error

__all__ = [
    "cross",
    "cross_error",
    "data",
    "data_error",
    "huber_data",
    "multiplicative_tv",
    "prior",
    "state",
    "state_error",
    "support",
    "tikhonov",
    "total_variation",
]
