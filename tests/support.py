"""Models that many tests share, so that each is compiled once."""

import functools

import numpy as np

import jaxqed

NOISE = {"eps": 1e-3, "eta": 1e-3}


@functools.cache
def named(name):
    return jaxqed.CycleModel(jaxqed.Code.named(name))


def close(found, wanted, rtol=1e-10, atol=0.0):
    np.testing.assert_allclose(found, wanted, rtol, atol, equal_nan=False)
