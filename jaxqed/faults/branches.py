"""The signed weights of a rotation and of a damping, as JAX functions of their parameters.

Each is the Walsh transform of a factor on three forms, listed with the first as the lowest bit.
The third is the branch bit b, which multiplies the operator by Z. Walking backwards:

    a rotation by theta about Z keeps I and Z, and takes X to  cos(theta) X - i sin(theta) X Z;
    a damping by gamma keeps I, takes Z to  (1 - gamma) Z + gamma I,  and X to  sqrt(1 - gamma) X.

The rotation's factor i^b is replaced by (-1)^(t b), as `signed.py` explains.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxqed.engine.convolution import non_negative, walsh

BRANCH_CASES = tuple(range(1, 8))


def branch_weights(theta: jax.Array, gamma: jax.Array, coherent: np.ndarray) -> jax.Array:
    """The weights of `BRANCH_CASES` for each rotation, and then for each damping.

    A damping that is not `coherent` never meets an X, so any value will do there.
    """
    cos, sin = _on_circle(theta)
    root = _root(jnp.where(coherent, non_negative(1 - gamma), 1))
    # On (x, t, b) = 000, 100, 010, 110, 001, 101, 011, 111; then the same on (x, z, b).
    rotations = jnp.broadcast_arrays(1.0, cos, 1.0, cos, 0.0, -sin, 0.0, sin)
    dampings = jnp.broadcast_arrays(1.0, root, 1 - gamma, root, 0.0, 0.0, gamma, 0.0)
    factors = jnp.concatenate([jnp.stack(rotations, 1), jnp.stack(dampings, 1)])
    return walsh(factors)[:, 1:].ravel() / 8


def _on_circle(theta: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The cosine and sine, nudged along the circle so that 1 + cos needs no rounding.

    Off the circle, every rotation would be faintly noisy, and always in the same direction.
    """
    cos, sin = jnp.cos(theta), jnp.sin(theta)
    last_place = jnp.finfo(theta.dtype).eps
    # Where the sine is small, a nudge of the cosine would move the angle far.
    steep = abs(sin) > 0.5
    by_cos = jnp.where(steep, jnp.round(cos / last_place) * last_place - cos, 0)
    by_sin = -by_cos * cos / jnp.where(steep, sin, 1)
    return cos + jax.lax.stop_gradient(by_cos), sin + jax.lax.stop_gradient(by_sin)


@jax.custom_jvp
def _root(value: jax.Array) -> jax.Array:
    """The square root. Its slope at 0 is infinite, so it is differentiated one last place above.

    A rate whose own slope is finite there, as it is with two such roots in a product, then gets it.
    """
    return jnp.sqrt(value)


@_root.defjvp
def _root_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    (value,) = primals
    nudged = value + jnp.where(value == 0, jnp.finfo(value.dtype).eps, 0)
    return jax.jvp(jnp.sqrt, (nudged,), tangents)
