"""Results that were pickled under release 0.2.0 name this module."""

from jaxccsi.results.segment import Cause as Cause
