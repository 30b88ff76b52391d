"""Pickle a model and a record of each kind, with what they say: `write.py FOLDER`.

Run it with a release installed, and name the folder after that release. Never write a folder
again: its use is that later code did not make it.
"""

import json
import pickle
import sys
from pathlib import Path

import numpy as np
import stim

import jaxqed
from jaxqed import CircuitModel, analysis, optimize

REPETITION = stim.Circuit.generated(
    "repetition_code:memory",
    distance=3,
    rounds=2,
    after_clifford_depolarization=0.0123456789,
    before_measure_flip_probability=0.01,
)

# A herald, a tag, a chain too long to be written as independent flips, and two observables, of
# which the second is 1 without noise.
AWKWARD = stim.Circuit(
    "X 1\nE(0.01) X0 X1\n"
    + "".join(f"ELSE_CORRELATED_ERROR(0.01) X{q} X{q + 1}\n" for q in range(1, 7))
    + "X_ERROR[late](0.02) 1 2 3 4 5 6 7\nHERALDED_ERASE(0.05) 2\nDETECTOR rec[-1]\n"
    + "M 0 1\nOBSERVABLE_INCLUDE(0) rec[-2]\nOBSERVABLE_INCLUDE(1) rec[-1]\n"
    + "".join(f"M {q}\nDETECTOR rec[-1]\n" for q in range(2, 8))
)

ERROR_MODEL = stim.DetectorErrorModel(
    "error(0.01) D0 L0\nerror(0.02) D0 L1\nerror(0.03) D0 D1\nerror(0.04) D1"
)

T_GATES = stim.Circuit("""
    RX 0 1
    S[T] 0
    DEPOLARIZE2(0.03) 0 1
    S_DAG[T] 0
    MX 0 1
    DETECTOR rec[-1]
    OBSERVABLE_INCLUDE(0) rec[-2]
""")


def models():
    check = stim.Circuit("RX 2\nCX 2 0 2 1\nMX(0.0123456789) 2")
    return {
        "estimate": CircuitModel(REPETITION).estimated(),
        "estimate_awkward": CircuitModel(AWKWARD).estimated(),
        "estimate_error_model": CircuitModel(ERROR_MODEL, ["D0", "D1", "L1"]).estimated(),
        "circuit": CircuitModel(REPETITION, [0, 2]),
        "error_model": CircuitModel(ERROR_MODEL, ["D0", "L1"]),
        "decoded": CircuitModel(REPETITION, [0], decoder="optimal", decoder_noise={"scale": 2}),
        "matched": CircuitModel(REPETITION, "none", decoder="matching"),
        "t_gates": CircuitModel(T_GATES),
        "cycle": jaxqed.CycleModel(jaxqed.Code.named("repetition:2")),
        "cycle_own_check": jaxqed.CycleModel(jaxqed.Code(["XX"]), check, target=1),
    }


def records(made, noise):
    cycle, circuit, estimate = made["cycle"], made["error_model"], made["estimate"]
    kernel = cycle.cycle_kernel(noise)
    counts = jaxqed.Counts(1000, 900)
    budget = jaxqed.error_budget(circuit)
    best = optimize.interval(cycle, noise, depth=4)
    four_qubits = jaxqed.CycleModel(jaxqed.Code.named("4,2,2"))
    found = [
        cycle.code,
        cycle.cost(),
        cycle.rates(noise),
        cycle.trajectory(noise, 1, 2),
        cycle.first_order(),
        cycle.state(1),
        circuit.rates(),
        circuit.locations[0],
        made["decoded"].tradeoff(),
        made["matched"].sampled(1000),
        estimate.rates(),
        estimate.failing_sets(1)[0],
        counts,
        budget,
        budget.discard,
        jaxqed.fit(circuit, counts),
        analysis.approximate_lumping(kernel, [[0], [1], [2, 3], [4]]),
        analysis.lookup_decoder(cycle),
        analysis.empirical_kernel(np.array([[8, 0], [2, 0]])),
        analysis.expansion(cycle),
        analysis.long_run(kernel),
        analysis.perturbations(cycle, noise),
        analysis.shot_cost(cycle.rates(noise), 10),
        analysis.spectrum(kernel, cycle.code),
        analysis.symmetry(cycle.code),
        analysis.truncated_kernel(cycle, noise, 1),
        best,
        best.outcome,
        optimize.schedule(cycle, noise, 3),
        optimize.break_even(four_qubits, noise),
        optimize.budget(circuit, {}, {"scale": 1}, 1),
    ]
    return {type(record).__name__: record for record in found}


def main(folder):
    from contents import NOISE, contents

    made = models()
    everything = made | records(made, NOISE)
    for name, stored in everything.items():
        prefix = "model" if name in made else "record"
        (folder / f"{prefix}_{name}.pickle").write_bytes(pickle.dumps(stored))
    lines = [f'"{name}": {json.dumps(contents(stored))}' for name, stored in everything.items()]
    (folder / "contents.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    jaxqed.sweep_to_csv(made["estimate"], folder / "estimate.csv", scale=[0.5, 1.0, 2.0])


if __name__ == "__main__":
    main(Path(sys.argv[1]))
