"""The fault table of a detector error model."""

import numpy as np
import stim

from jaxqed.circuits.operations import require_unrollable
from jaxqed.engine.problem import Channel, Mask
from jaxqed.faults.table import FaultTable, Location


def parse_mask(targets: str, detectors: int) -> Mask:
    rows: set[int] = set()
    for target in targets.split():
        if target != "^":
            rows ^= {int(target[1:]) + detectors * (target[0] == "L")}
    return Mask(rows)


def error_model_faults(model: stim.DetectorErrorModel) -> FaultTable:
    """The table of a detector error model, whose errors are independent by definition."""
    require_unrollable(model)
    errors = [item for item in model.flattened() if item.type == "error"]
    targets = [" ".join(map(str, error.targets_copy())) for error in errors]
    detectors = model.num_detectors
    return FaultTable(
        tuple(
            Location(0, "error", (), e.tag, text) for e, text in zip(errors, targets, strict=True)
        ),
        tuple(Channel((parse_mask(text, detectors),), (1,), i) for i, text in enumerate(targets)),
        np.array([error.args_copy()[0] for error in errors], float),
        np.arange(len(errors), dtype=np.int32),
        detectors,
        model.num_observables,
    )
