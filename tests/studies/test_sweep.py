import numpy as np
import pytest
import stim

import jaxqed
from jaxqed import JaxqedError, TooLargeError
from tests.reference import dense
from tests.reference.measure import slope
from tests.support import close, named


@pytest.mark.parametrize("chunk_bytes", [None, 1000])
def test_a_grid_matches_the_dense_construction(chunk_bytes):
    model, heard = named("4,2,2"), []
    axes = {"m": range(1, 8), "eps": [1e-6, 1e-2], "eta": [0, 1e-3, 0.9]}
    grid = jaxqed.sweep(model, readout=0.02, chunk_bytes=chunk_bytes, progress=heard.append, **axes)
    assert grid["efficiency"].dims == ("m", "eps", "eta") and grid["readout"] == 0.02
    assert sum(heard) == 42 and (len(heard) > 6) == bool(chunk_bytes)
    reference = dense.Cycle(model.code)
    for eps in axes["eps"]:
        check = reference.check({"eps": eps, "readout": 0.02})
        for eta in axes["eta"]:
            wanted = [
                dense.rates(check @ np.linalg.matrix_power(reference.gate(eta), m))
                for m in axes["m"]
            ]
            found = grid.sel(eps=eps, eta=eta)
            close(found["physical_error"], 1 - (1 - eta) ** found["m"].values, 1e-12)
            # Near the mixed state, the logical error has an absolute floor of 16 roundings.
            pair = [found["rejection"], found["logical_error"]]
            close(pair, np.transpose(wanted), 1e-9, 16 * np.finfo(float).eps)


def test_gradients_and_fixed_arrays():
    model, eta = named("repetition:3"), np.array([0.01, 0.02, 0.03])
    grid = jaxqed.sweep(model, eps=[0.01, 0.02], m=[1, 4], fixed={"eta": eta}, gradients=True)

    def rejection(eps):
        return dense.rates(dense.Cycle(model.code).cycle({"eps": eps, "eta": list(eta)}, 4))[0]

    close(grid["d_rejection_d_eps"].sel(eps=0.02, m=4), slope(rejection, 0.02, 1e-4), 1e-8)


def test_a_circuit():
    model = jaxqed.CircuitModel(stim.Circuit("M[a](0.1) 0\nDETECTOR rec[-1]"))
    grid = jaxqed.sweep(model, scale=[1, 2, 3], gradients=["scale"], **{"tag:a": [1, 2]})
    close(grid["discard"], 0.1 * np.outer([1, 2, 3], [1, 2]))
    close(grid["d_acceptance_d_scale"].sel(scale=3), [-0.1, -0.2])


@pytest.mark.parametrize(
    "axes,message",
    [
        ({"eps": []}, "empty"),
        ({"eps": [0.1, 2]}, "eps is 2"),
        ({"eps": [-1, 0.1]}, r"eps\[0\] is -1"),
        ({"eps": 0.1, "m": range(5)}, r"m\[0\] is 0"),
        ({"epz": [0.1]}, "Unknown setting 'epz'"),
        ({"eps": [0.1], "fixed": {"eps": 0.2}}, "both swept and fixed"),
        ({"eps": [0.1], "gradients": ["eta"]}, "differentiate"),
    ],
)
def test_bad_grids_are_named(axes, message):
    with pytest.raises(JaxqedError, match=message):
        jaxqed.sweep(named("4,2,2"), **axes)


def test_limits_of_grids(monkeypatch):
    model, wide = named("4,2,2"), np.linspace(0, 0.1, 10**4)
    with pytest.raises(TooLargeError, match="values of m"):
        jaxqed.sweep(model, eps=0.1, m=range(1, 10**30))
    with pytest.raises(TooLargeError, match="grid points"):
        jaxqed.sweep(model, eps=wide, eta=wide, m=range(1, 100))
    monkeypatch.setenv("JAXQED_MEMORY_GIB", "1")
    with pytest.raises(TooLargeError, match="sweep_to_csv"):
        jaxqed.sweep(model, eps=wide, eta=wide)
