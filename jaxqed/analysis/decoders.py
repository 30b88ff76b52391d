"""Decoders as finite tables. An outcome is an integer whose bit j is the check's detector j."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from jaxqed import limits
from jaxqed.arguments import as_bits, as_count
from jaxqed.codes.lightest import LightestErrors
from jaxqed.codes.parsing import PauliLike
from jaxqed.errors import JaxqedError, checks_classes
from jaxqed.faults.labels import split
from jaxqed.models.cycle.model import CycleModel

REJECT = -1
_MOST_ENTRIES = 2**20  # of a table; a rule is called once for each


@dataclass(frozen=True, eq=False)
class Decoder:
    """Tables indexed [memory state, outcome]. The memory starts in state 0.

    Attributes:
        corrections: Each correction's `Code.mask`, or -1 to reject the shot.
        next_memory: The state that the decoder moves to.

    Example:
        >>> rejecting = Decoder(np.array([[0, -1]]), np.array([[0, 0]]))
        >>> rejecting.corrections.tolist()
        [[0, -1]]
    """

    corrections: np.ndarray
    next_memory: np.ndarray


def _outcome_bits(model: CycleModel, memory: int) -> int:
    model.evaluator.require_kernel("A decoder's kernel")
    bits = model.check.num_detectors
    entries = 1 << min(bits * (memory + 1), 200)
    limits.require_at_most(entries, _MOST_ENTRIES, "decoder entries", "Remember fewer outcomes.")
    return bits


@checks_classes
def lookup_decoder(
    model: CycleModel,
    table: Mapping[Any, PauliLike | None] | None = None,
    *,
    max_weight: int | None = None,
) -> Decoder:
    """A decoder without memory: your own table, or a lightest error for each outcome.

    Args:
        model: The cycle.
        table: Maps outcomes to Paulis. It rejects those that it omits, other than 0, or maps to
            None. The default corrects nothing on an outcome that no data error explains.
        max_weight: Makes the default table reject those outcomes, and any that needs a heavier
            correction.

    Returns:
        The decoder, for `correction_kernel`.

    Example:
        >>> from jaxqed import Code, CycleModel
        >>> model = CycleModel(Code(["ZZ"]))
        >>> lookup_decoder(model, max_weight=0).corrections.tolist()
        [[0, -1]]
    """
    bits = _outcome_bits(model, 0)
    check = model.evaluator.solver.check
    corrections = np.full(1 << bits, REJECT if table is not None or max_weight is not None else 0)
    corrections[0] = 0
    if table is None:
        lightest = LightestErrors([split(mask, bits)[0] for mask in check.probes], bits)
        heaviest = model.code.n if max_weight is None else as_count(max_weight, "max_weight")
        outcomes = np.flatnonzero((lightest.weights > 0) & (lightest.weights <= heaviest))
        table = {outcome: lightest.error(outcome) for outcome in outcomes.tolist()}
    elif max_weight is not None:
        raise JaxqedError("max_weight applies to the default table. Leave out one of the two.")
    for outcome, pauli in table.items():
        corrections[as_bits(outcome, bits, "An outcome")] = _mask(model, pauli)
    return Decoder(corrections[None], np.zeros((1, 1 << bits), int))


@checks_classes
def memory_decoder(
    model: CycleModel,
    rule: Callable[[tuple[int, ...]], PauliLike | None] | None = None,
    *,
    memory: int = 1,
) -> Decoder:
    """A decoder that sees the present outcome and some before it, which start as 0.

    Args:
        model: The cycle.
        rule: Takes the outcomes, oldest first, and returns a Pauli ("I0" for none), or None to
            reject. The default applies the lightest correction once they all agree.
        memory: How many earlier outcomes it sees.

    Returns:
        The decoder, for `correction_kernel`.

    Example:
        >>> from jaxqed import Code, CycleModel
        >>> model = CycleModel(Code(["ZZ"]))
        >>> memory_decoder(model).next_memory.tolist()
        [[0, 1], [0, 1]]
    """
    memory = as_count(memory, "memory")
    size = 1 << _outcome_bits(model, memory)
    histories = itertools.product(range(size), repeat=memory + 1)
    if rule is None:
        [lightest] = lookup_decoder(model).corrections
        masks = [lightest[seen[0]] if len(set(seen)) == 1 else 0 for seen in histories]
    else:
        by_text = cache(lambda text: _mask(model, text))
        chosen = map(rule, histories)
        masks = [REJECT if pauli is None else by_text(str(pauli)) for pauli in chosen]
    following = np.arange(len(masks)) % size**memory
    return Decoder(np.array(masks).reshape(-1, size), following.reshape(-1, size))


def _mask(model: CycleModel, pauli: PauliLike | None) -> int:
    return REJECT if pauli is None else model.code.mask(pauli)
