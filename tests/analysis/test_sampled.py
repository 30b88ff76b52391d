"""Decoders and empirical kernels against Stim samples."""

import itertools

import numpy as np
import pytest
import stim

import jaxqed
from jaxqed import JaxqedError, JaxqedWarning, analysis
from tests.reference import dense
from tests.reference.measure import assert_sampled
from tests.support import close, named

NOISE = {"eps": 0.01, "eta": 0.015}


def run_cycles(code, shots, cycles, decide, start=None):
    """Labels after each cycle, with 2^n for rejection. `decide` maps outcomes to label changes.

    Stim runs the uncorrected experiment. A correction is kept as a frame, which changes what the
    later checks report.
    """
    reference, n = dense.Cycle(code), code.n
    layer = stim.Circuit(f"DEPOLARIZE1({NOISE['eta']}) {' '.join(map(str, range(n)))}")
    cycle = layer + jaxqed.add_noise(jaxqed.paper_check(code), "paper", NOISE["eps"])
    simulator = stim.FlipSimulator(batch_size=shots, disable_stabilizer_randomization=True, seed=1)
    xs, zs = (
        np.array(bits, int) for bits in zip(*(p.to_numpy() for p in reference.labels), strict=True)
    )
    readout = np.array([reference.readout[q] for q in range(2**n)])
    frame = np.zeros(shots, int) if start is None else start
    alive, history, labels = np.ones(shots, bool), [np.zeros(shots, int)], []
    for _ in range(cycles):
        simulator.do(cycle)
        fired = simulator.get_detector_flips()[-reference.a :]
        history.append(2 ** np.arange(reference.a) @ fired ^ readout[frame])
        change = decide(history)
        alive, frame = alive & (change >= 0), frame ^ np.maximum(change, 0)
        x, z, *_ = simulator.to_numpy(output_xs=True, output_zs=True)
        label = 2 ** np.arange(n) @ ((xs @ z[:n] + zs @ x[:n]) % 2)
        labels.append(np.where(alive, label ^ frame, 2**n))
    return labels


def corrections(code):
    """One error for each syndrome of an X and a Z, the lightest first."""
    found = {}
    for x, z in itertools.product([None, *range(code.n)], repeat=2):
        error = stim.PauliString(code.n)
        for q, letter in ((z, "Z"), (x, "X")):
            error *= stim.PauliString("" if q is None else "I" * q + letter)
        error.sign = 1
        syndrome = dense.flips(error, code.stabilizers)
        found[syndrome] = min(found.get(syndrome, error), error, key=lambda e: e.weight)
    return found


@pytest.mark.parametrize("name", ["repetition:3", "steane"])
@pytest.mark.parametrize("rule", ["lookup", "memory", "split"])
def test_corrected_cycles_match_decoded_samples(name, rule):
    model, shots = named(name), 100_000
    code, table = model.code, corrections(model.code)
    if rule == "split":
        table = {
            syndrome: e
            for syndrome, e in table.items()
            if syndrome < 2 or (name == "steane" and e.weight < 2)
        }
    masks = np.full(2 ** len(code.stabilizers), -1)
    for syndrome, error in table.items():
        masks[syndrome] = dense.flips(error, [*code.logicals, *code.generators])
    if rule == "memory":
        decoder = analysis.memory_decoder(model, lambda seen: table[seen[1] * (seen[0] == seen[1])])
        ends = run_cycles(code, shots, 3, lambda seen: masks[seen[-1] * (seen[-1] == seen[-2])])
    else:
        decoder = analysis.lookup_decoder(model, table)
        ends = run_cycles(code, shots, 3, lambda seen: masks[seen[-1]])
    exact = np.asarray(analysis.corrected_populations(model, NOISE, 1, 3, decoder))[3]
    groups = [0, 1, 2, 2**code.n]
    counts = np.add.reduceat(np.bincount(ends[-1], minlength=len(exact)), groups)
    assert_sampled(counts, shots, np.add.reduceat(exact, groups))
    assert (exact[-1] > 0) == (rule == "split")
    if name == "repetition:3":
        state = np.linalg.matrix_power(analysis.correction_kernel(model, NOISE, 1, decoder), 3)[
            :, 0
        ]
        close(np.append(state[:-1].reshape(-1, 8).sum(0), state[-1]), exact)


def test_default_decoders():
    model = named("repetition:3")
    table = corrections(model.code)
    assert (
        analysis.lookup_decoder(model).corrections
        == analysis.lookup_decoder(model, table).corrections
    ).all()
    agreeing = analysis.memory_decoder(model, lambda seen: table[seen[1] * (seen[0] == seen[1])])
    assert (analysis.memory_decoder(model).corrections == agreeing.corrections).all()
    detecting = analysis.correction_kernel(
        model, NOISE, 1, analysis.lookup_decoder(model, max_weight=0)
    )
    close(detecting, dense.Cycle(model.code).cycle(NOISE, 1))


def transitions(code, starts):
    [ends] = run_cycles(code, len(starts), 1, lambda seen: -np.sign(seen[-1]), starts)
    counts = np.zeros((2**code.n + 1,) * 2)
    np.add.at(counts, (ends, starts), 1)
    return counts


def test_an_empirical_kernel_converges():
    code = named("4,2,2").code
    exact, errors = dense.Cycle(code).cycle(NOISE, 1), []
    for each in (400, 40_000):
        found = analysis.empirical_kernel(transitions(code, np.repeat(np.arange(16), each)))
        errors.append(np.linalg.norm(found.kernel - exact))
    assert 5 < errors[0] / errors[1] < 20 and found.observed.all()
    assert 0.9 < np.mean((found.low <= exact) & (exact <= found.high)) < 0.99
    close(np.linalg.norm(found.standard_error), errors[1], 0.3)
    close(analysis.kernel_rates(found, 0.015).rejection, dense.rates(exact)[0], 0.03)
    close(
        analysis.spectrum(found, code).slow[1],
        np.abs(np.linalg.eigvals(exact[:-1, :-1])).max(),
        0.01,
    )


def test_unobserved_columns_are_marked():
    found = analysis.empirical_kernel(transitions(named("4,2,2").code, np.zeros(1000, int)))
    assert np.flatnonzero(found.observed).tolist() == [0, 16]
    assert np.isnan(found.standard_error[:, 1]).all()
    with pytest.warns(JaxqedWarning, match="never observed"):
        analysis.kernel_trajectory(found, 4)
    with pytest.raises(JaxqedError, match="leave the rejected state"):
        analysis.empirical_kernel([[1, 1], [1, 1]])
