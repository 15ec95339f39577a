"""JAX's settings for this process. The library leaves them alone, but the command owns them."""

from contextlib import suppress

from jaxccsi.core.errors import InputError

Cluster = tuple[str, int, int]  # the coordinator's address, the number of processes, this one's


def use_cores() -> None:
    """One CPU device per core: XLA's own threads share out too little work at a time to gain."""
    import jax

    from jaxccsi.core.threads import cpu_devices_wanted

    if count := cpu_devices_wanted():
        with suppress(RuntimeError):  # a program that calls main() may have started JAX already
            jax.config.update("jax_num_cpu_devices", count)


def use_double_precision() -> None:
    import jax

    jax.config.update("jax_enable_x64", True)


def join(cluster: Cluster, shard: str) -> None:
    import jax

    address, count, index = cluster
    if shard not in ("sources", "frequencies") or ":" not in address or not 0 <= index < count:
        raise InputError(
            "Join processes as in --shard sources --cluster node1:7000 2 0, "
            "with an index below the count."
        )
    # JAX would take SIGTERM for itself, and the run needs it to write a checkpoint.
    jax.config.update("jax_enable_preemption_service", False)
    jax.distributed.initialize(
        *cluster, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
