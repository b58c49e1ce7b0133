"""Tuning a warp by gradient, and differentiating the result."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxadapt as ja


@pytest.mark.parametrize("optimizer", [None, optax.lbfgs()])
def test_the_tuned_warp_follows_the_peak(optimizer):
    def tuned(theta):
        return ja.tune_warp(lambda a: theta * a - jnp.cosh(3 * a), 0.0, optimizer=optimizer)

    thetas = np.float32([-0.5, 0.3, 1.0])
    alphas, slopes = jax.vmap(jax.value_and_grad(lambda t: tuned(t).alpha))(thetas)
    assert_allclose(alphas, np.arcsinh(thetas / 3) / 3, atol=1e-3)
    assert_allclose(slopes, 1 / (3 * np.sqrt(9 + thetas**2)), 2e-3)
    assert_allclose(jax.jit(jax.grad(lambda t: tuned(t).score))(1.0), alphas[2], 1e-3)
