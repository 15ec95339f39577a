"""An accelerator's own memory, which the host's limits do not tell."""

from typing import Any

import jax

from jaxccsi.core.errors import InputError

REMEDY = "Use larger cells, fewer frequencies or single precision, or --shard over more devices."


def device_memory() -> float | None:
    """The bytes that JAX may use on each device; None on a CPU."""
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")


def require_device_memory(compiled: Any, job: str) -> None:
    """By the compiler's own count for one device, which includes any padding."""
    limit, analysis = device_memory(), getattr(compiled, "memory_analysis", lambda: None)()
    if not (limit and analysis):
        return
    held = analysis.argument_size_in_bytes + analysis.output_size_in_bytes
    if (needed := held - analysis.alias_size_in_bytes + analysis.temp_size_in_bytes) > limit:
        raise InputError(
            f"{job} needs {needed / 1e9:.3g} GB on each device, which has {limit / 1e9:.3g} GB "
            f"for JAX. {REMEDY}"
        )
