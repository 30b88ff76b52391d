"""Running a tree in slices, spread over JAX's devices.

A slice fixes the value of each cut row. Shifting some leaves' columns turns those values into
zeros, so one plan serves every slice.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxqed import gf2, limits
from jaxqed.engine.state import State, scan


def sum_of_slices(
    contract: Callable[[jax.Array], State],
    leaves: jax.Array,
    shifts: np.ndarray,
    keep: int,
    memory: int,
) -> State:
    """The sum of `contract` over the shifted `leaves` of every slice, each of `memory` bytes."""
    devices = _devices(1 << len(shifts), memory)
    table = gf2.span_table(shifts.T).T.astype(np.int32)

    @jax.checkpoint
    def one(leaves: jax.Array, shift: jax.Array) -> State:
        columns = np.arange(leaves.shape[1], dtype=np.int32)[None] ^ shift[:-1, None]
        state = contract(jnp.take_along_axis(leaves, columns, 1))
        register = state.register[jnp.arange(1 << keep, dtype=np.int32) ^ shift[-1]]
        # The first slice counts the others' survivors among its losses.
        lost = jnp.where(shift.any(), -register.sum() * state.weight, state.lost)
        return state._replace(register=register, lost=lost)

    def share(leaves: jax.Array, table: Any) -> State:
        empty = State(jnp.zeros(1 << keep), jnp.zeros(()), jnp.full((), -jnp.inf), jnp.zeros(()))
        return scan(lambda a, shift: (_add(a, one(leaves, shift)), None), empty, table)[0]

    if len(devices) == 1:
        total = share(leaves, table)
    else:

        def gathered(leaves: jax.Array, table: Any) -> State:
            parts = jax.lax.all_gather(share(leaves, table), "slices")
            return reduce(_add, (State(*part) for part in zip(*parts, strict=True)))

        total = jax.shard_map(
            gathered,
            mesh=Mesh(np.array(devices), ("slices",)),
            in_specs=(PartitionSpec(), PartitionSpec("slices")),
            out_specs=PartitionSpec(),
            check_vma=False,
        )(leaves, table)
    return total._replace(lost=jnp.maximum(total.lost, 0))


def _devices(slices: int, memory: int) -> list[Any]:
    """The devices to use. They are a power of two, so that they divide the slices."""
    # Inside a caller's mesh, or a sweep's, the devices are already spoken for.
    if not jax.sharding.get_abstract_mesh().empty:
        return [None]
    devices = jax.devices()
    if jax.default_backend() == "cpu":
        # A host's CPU devices share its memory, so only some of them may hold a slice at once.
        room = max(limits.memory_limit() // memory, 1)
        devices = [d for i, d in enumerate(devices) if i % jax.local_device_count() < room]
    power_of_two = 1 << len(devices).bit_length() - 1
    return devices[: min(power_of_two, slices)]


def _add(a: State, b: State) -> State:
    """The sum of two states, under the larger of their weights."""
    log = jax.lax.stop_gradient(jnp.maximum(a.log_weight, b.log_weight))
    register = a.register * jnp.exp(a.log_weight - log) + b.register * jnp.exp(b.log_weight - log)
    return State(register, jnp.exp(log), log, a.lost + b.lost)
