"""Every read-off, on signed weights and on a source that is added here, against whole tables."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import sinter
import stim

import jaxqed
from jaxqed.circuits.reading import parse_circuit
from jaxqed.engine.problem import Channel, Mask
from jaxqed.faults.error_models import error_model_faults
from jaxqed.faults.source import FaultSource, Posed
from jaxqed.models.circuit.methods import GivenErrorModel
from tests.reference import coherent, read_offs
from tests.reference.measure import slope
from tests.support import close

slow = pytest.mark.slow
EVENTS = read_offs.all_events(2)

REPETITION = """R_X(0.12) 0
CX 0 1
CX 0 2
R_X(0.2) 0
R_X(0.15) 1
R_X(0.1) 2
I_ERROR[amplitude_damping](0.04) 2
DEPOLARIZE2(0.02) 1 2
CX 0 1
CX 0 2
M(0.01) 1
DETECTOR rec[-1]
M(0.01) 2
DETECTOR rec[-1]
M 0
OBSERVABLE_INCLUDE(0) rec[-1]"""

ENTANGLED = """H 0
H 1
T 0
CX 0 1
R_Y(0.3) 1
CZ 0 1
T 1
H 1
DEPOLARIZE2(0.03) 0 1
H 0
M 0
OBSERVABLE_INCLUDE(0) rec[-1]
M 1
OBSERVABLE_INCLUDE(1) rec[-1]"""


def model_of(text, *args, **options):
    return jaxqed.CircuitModel(parse_circuit(text, "the test"), *args, **options)


def both(rates):
    return jnp.stack([rates.acceptance, rates.logical_error])


def test_a_decoded_repetition_code_with_rotations_and_damping():
    model = model_of(REPETITION, "none", decoder="optimal")
    close(model.rates().logical_error, 0.0575878998487)
    close(np.exp(model.log_likelihood([[1, 1]])), [0.0917818936655])
    close(model.posterior([[1, 1]]), [[0.861234708046]])


@slow
@pytest.mark.parametrize("decoder", ["matching", "correlated-matching", "gap-matching"])
def test_a_matcher_takes_the_majority_of_a_code_with_rotations(decoder):
    rows = read_offs.by_syndrome(read_offs.table_of_parities(REPETITION, 2.0), 2)
    rates = model_of(REPETITION, "none", decoder=decoder).rates({"scale": 2.0})
    close(both(rates), read_offs.decoded(rows, [0, 0, 0, 1]))


def test_a_mean_for_a_chosen_value_of_a_random_parity():
    model = model_of(ENTANGLED, ["L1=1"])
    close([model.rates().acceptance, model.expectations()[0]], [0.5, -0.838243500037])


@pytest.mark.parametrize(
    "gate,name", [("", "D2=1"), *(pytest.param("T 3", n, marks=slow) for n in ("D2=0", "D2=1"))]
)
def test_a_matcher_beside_a_chosen_value_of_a_random_detector(gate, name):
    reads = "M 0 1 2 3\nDETECTOR rec[-4] rec[-3]\nDETECTOR rec[-3] rec[-2]\nDETECTOR rec[-1]"
    text = f"H 3\n{gate}\nX_ERROR(0.1) 0 1 2\n{reads}\nOBSERVABLE_INCLUDE(0) rec[-4]"
    close(both(model_of(text, [name], decoder="matching").rates()), [0.5, 3 * 0.01 - 2 * 0.001])


class Wary(sinter.Decoder, sinter.CompiledDecoder):
    """Predicts L0 from D1, and discards a shot in which both detectors fire."""

    def compile_decoder_for_dem(self, *, dem):
        return self

    def decode_shots_bit_packed(self, *, bit_packed_detection_event_data):
        events = bit_packed_detection_event_data[:, 0]
        return np.stack([events >> 1, events == 3], 1).astype(np.uint8)


class Subject:
    """`table(scale)` is the distribution of the flips of two detectors and two observables."""

    def __init__(self, make, table):
        self.make = make
        self.table = functools.cache(table)

    def rows(self, scale):
        return read_offs.by_syndrome(self.table(scale), 2)


def random_circuit(seed):
    text = coherent.circuit(seed, controlled=False)
    noiseless = read_offs.table_of_parities(text, 0)
    return Subject(
        functools.partial(model_of, text),
        lambda scale: read_offs.flipped(read_offs.table_of_parities(text, scale), noiseless),
    )


BURSTS = ((0.11, {0, 2}), (0.07, {0, 1}), (0.05, {1, 3}), (0.03, {2, 3}), (0.02, {0}), (0.04, {1}))
PATTERNS = np.array([*itertools.product([False, True], repeat=len(BURSTS))])


class Bursts(FaultSource):
    """A toy source whose faults are not independent: each makes the next three times as likely."""

    def __init__(self, errors):
        self.table = error_model_faults(errors)

    def pose(self, question):
        rows = question.kept + question.required
        masks = [Mask(i for i, row in enumerate(rows) if row in own) for _, own in BURSTS]
        channel = Channel(tuple(masks), tuple(range(1, len(PATTERNS))), 0)
        return Posed([channel], lambda: [Mask([i]) for i in range(len(rows))], self.weights)

    def weights(self, point):
        occurs = PATTERNS[1:, ::-1]  # bit j of a case is fault j
        chances = point.cases * (1 + 2 * np.pad(occurs[:, :-1], ((0, 0), (1, 0))))
        return jnp.where(occurs, chances, 1 - chances).prod(1)


def table_of_bursts(scale):
    table = np.zeros((2,) * 4)
    for pattern in PATTERNS:
        chance = 1.0
        flips = set()
        for (p, rows), occurs, follows in zip(BURSTS, pattern, [False, *pattern], strict=False):
            p *= scale * (3 if follows else 1)
            chance *= p if occurs else 1 - p
            flips ^= rows if occurs else set()
        table[*(int(row in flips) for row in range(4))] += chance
    return table


@pytest.fixture(params=["bursts", *(pytest.param(seed, marks=slow) for seed in range(6))])
def subject(request, monkeypatch):
    if request.param != "bursts":
        return random_circuit(request.param)
    names = ["D0", "D1", "L0", "L1"]
    lines = [f"error({p}) {' '.join(names[row] for row in rows)}" for p, rows in BURSTS]
    errors = stim.DetectorErrorModel("\n".join(lines))
    monkeypatch.setattr(GivenErrorModel, "source", lambda *_: Bursts(errors))
    return Subject(functools.partial(jaxqed.CircuitModel, errors), table_of_bursts)


def test_rates_and_errors_without_a_decoder(subject):
    model = subject.make([0])
    kept = subject.table(0.8)[0].sum(0)
    close(both(model.rates({"scale": 0.8})), [kept.sum(), 1 - kept[0, 0] / kept.sum()])
    close(model.observable_errors({"scale": 0.8}), (1 - read_offs.means(kept)) / 2)
    close(abs(model.expectations({"scale": 0.8})), abs(read_offs.means(kept)))


def test_the_optimal_decoder_and_its_tradeoff(subject):
    model = subject.make("none", decoder="optimal")
    wanted = read_offs.tradeoff(subject.rows(0.8), subject.rows(1.0))
    curve = model.tradeoff({"scale": 0.8})
    close([curve.gap, curve.acceptance, curve.logical_error], wanted, 1e-9)
    close(both(model.rates({"scale": 0.8})), np.array(wanted)[1:, 0])


def test_likelihoods_and_posteriors(subject):
    model = subject.make()
    close(np.exp(model.log_likelihood(EVENTS, {"scale": 0.8})), subject.rows(0.8).sum(1))
    close(model.posterior(EVENTS, {"scale": 0.8}), read_offs.posterior(subject.table(0.8), 2))


@slow
def test_cuts_and_other_decoders(subject):
    rows = subject.rows(1.0)
    gaps = read_offs.gaps(rows)
    cut = subject.make("none", decoder="optimal", min_gap=np.median(gaps))
    close(both(cut.rates()), read_offs.decoded(rows, rows.argmax(1), gaps > np.median(gaps)))
    copying = subject.make([0], decoder=lambda events: events)
    close(both(copying.rates()), read_offs.decoded(rows, [0, 1, 2, 3], [0, 1]))
    wary = subject.make("none", decoder=Wary())
    close(both(wary.rates()), read_offs.decoded(rows, [0, 2, 0, 2], [0, 1, 2]))


@slow
def test_gradients_sweeps_and_budgets(subject):
    model = subject.make("none", decoder="optimal")

    def found(scale):
        noise = {"scale": scale}
        shots = model.log_likelihood(EVENTS, noise), model.posterior(EVENTS, noise).ravel()
        return jnp.concatenate([model.tradeoff(noise).logical_error, *shots])

    def curve(scale):
        return read_offs.tradeoff(subject.rows(scale), subject.rows(1.0))[2]

    def wanted(scale):
        shots = np.log(subject.rows(scale).sum(1)), read_offs.posterior(subject.table(scale), 2)
        return np.concatenate([curve(scale), *map(np.ravel, shots)])

    slopes = slope(wanted, 1.0, 1e-3)
    close(jax.jacrev(found)(1.0), slopes, 1e-7, 1e-10)
    close(
        jaxqed.error_budget(model).logical_error.elasticities.sum(), slopes[0] / curve(1.0)[0], 1e-7
    )
    close(jaxqed.sweep(model, scale=[0.8, 1.0])["logical_error"], [curve(0.8)[0], curve(1.0)[0]])


@slow
def test_fits_to_events_and_to_decoded_counts(subject):
    counts = np.round(10**5 * subject.rows(0.8).sum(1)).astype(int)
    best = scipy.optimize.minimize_scalar(
        lambda scale: -counts @ np.log(subject.rows(scale).sum(1)), (0.75, 0.85), tol=1e-6
    )
    found = jaxqed.fit(subject.make(), np.repeat(EVENTS, counts, 0), ["scale"])
    assert abs(found.noise["scale"] - best.x) < 0.01 * found.standard_errors["scale"]
    kept, error = read_offs.decoded(subject.rows(0.8), subject.rows(1.0).argmax(1), [0, 1])
    counted = jaxqed.Counts(1e12, round(1e12 * kept), round(1e12 * kept * (1 - error)))
    close(jaxqed.fit(subject.make([0], decoder="optimal"), counted).noise["scale"], 0.8, 1e-6)


@slow
@pytest.mark.parametrize("seed", range(6))
def test_chosen_values_match_a_density_matrix(seed):
    text = coherent.circuit(seed, controlled=False)
    detector, observable = seed % 2, seed // 2 % 2
    names = [f"D0={detector}", f"L1={observable}"]

    @functools.cache
    def kept(scale=1.0, shift=0.0):
        """By the parities of D1 and L0."""
        return read_offs.table_of_parities(text, scale, shift)[detector, :, :, observable]

    def wanted(*noise):
        return np.array([kept(*noise).sum(), read_offs.means(kept(*noise))[1]])

    model = model_of(text, names)

    def found(scale, shift):
        noise = {"scale": scale, "angles": model.angles + shift}
        return jnp.stack([model.rates(noise).acceptance, model.expectations(noise)[0]])

    close(found(0.8, 0.1), wanted(0.8, 0.1))
    slopes = slope(wanted, 1.0, 1e-3), slope(lambda shift: wanted(1.0, shift), 0.0, 1e-3)
    close(jax.jacrev(found, (0, 1))(1.0, 0.0), slopes, 1e-7, 1e-10)
    assert model.expectations()[1] == 1 - 2 * observable
    close(jaxqed.sweep(model, scale=[1.0])["acceptance"], [kept().sum()])
    counts = jaxqed.Counts(1e12, round(1e12 * kept(0.8).sum()))
    # This acceptance need not be monotonic, so another scale may explain the counts as well.
    close(kept(jaxqed.fit(model, counts).noise["scale"]).sum(), kept(0.8).sum(), 1e-8)

    rows = read_offs.flipped(kept(), kept(0.0))
    close(both(model.rates()), read_offs.decoded(rows, [0, 0]))
    optimal = model_of(text, names, decoder="optimal")
    close(both(optimal.rates()), read_offs.decoded(rows, rows.argmax(1)))
    close(optimal.tradeoff().logical_error, read_offs.tradeoff(rows, rows)[2])


@slow
@pytest.mark.parametrize("seed", range(3))
def test_a_decoded_error_has_a_slope_by_the_angles(seed):
    text = coherent.circuit(seed, controlled=False)
    model = model_of(text, "none", decoder="optimal")

    def rows(shift):
        return read_offs.by_syndrome(read_offs.table_of_parities(text, 1.0, shift), 2)

    choices = rows(0.0).argmax(1)
    found = jax.grad(lambda x: model.rates({"angles": model.angles + x}).logical_error)(0.0)
    close(found, slope(lambda x: read_offs.decoded(rows(x), choices)[1], 0.0, 1e-3), 1e-7)
