"""What a computation will cost, and its refusal if that is too much."""

import math
from dataclasses import dataclass, replace

import jax.numpy as jnp

from jaxqed import limits
from jaxqed.errors import TooLargeError

SECONDS_PER_UPDATE = 5e-9  # for a line on two CPU cores, with registers larger than the caches


@dataclass(frozen=True)
class Cost:
    """The predicted cost of one evaluation.

    Attributes:
        width: The widest register, in bits.
        updates: The elements that are written, over all steps.
        memory: The peak bytes of a value.
        gradient_memory: The peak bytes of its reverse-mode gradient.
        seconds: A rough time on two CPU cores, without compilation.
        products: The number of multiplications.
        slices: The parts in which a plan past the memory limit runs, each with that width and
            memory.

    Example:
        >>> import stim, jaxqed
        >>> cost = jaxqed.CircuitModel(stim.Circuit("M(0.1) 0\\nDETECTOR rec[-1]")).cost()
        >>> cost.width, cost.fits
        (1, True)
    """

    width: int
    updates: int
    memory: int
    gradient_memory: int
    seconds: float
    products: int = 0
    slices: int = 1

    def __str__(self) -> str:
        seconds = f"{self.seconds:,.0f}" if 10 <= self.seconds < 1e9 else f"{self.seconds:.1g}"
        sliced = f" in each of {self.slices} slices" * (self.slices > 1)
        return f"{self.width} bits, {limits.format_bytes(self.memory)}{sliced}, about {seconds} s"

    @property
    def fits(self) -> bool:
        """Whether a value is within the limits on memory and width."""
        return self.width <= limits.REGISTER_BITS and self.memory <= limits.memory_limit()


def total_cost(*costs: Cost) -> Cost:
    """The cost of running these one after another."""
    return Cost(
        width=max(cost.width for cost in costs),
        updates=sum(cost.updates for cost in costs),
        memory=max(cost.memory for cost in costs),
        gradient_memory=sum(cost.gradient_memory for cost in costs),
        seconds=math.fsum(cost.seconds for cost in costs),
        products=sum(cost.products for cost in costs),
        slices=max(cost.slices for cost in costs),
    )


def repeated(cost: Cost, times: int) -> Cost:
    return replace(
        cost,
        updates=times * cost.updates,
        gradient_memory=times * cost.gradient_memory,
        seconds=times * cost.seconds,
        products=times * cost.products,
    )


def require_affordable(cost: Cost, what: str, remedy: str) -> None:
    what = f"{what}, with a register of {cost.width} bits,"
    limits.require_memory(cost.memory, what, remedy)
    if not cost.fits:
        raise TooLargeError(f"{what} is past the limit of {limits.REGISTER_BITS} bits. {remedy}")


def float_bytes() -> int:
    return jnp.result_type(float).itemsize
