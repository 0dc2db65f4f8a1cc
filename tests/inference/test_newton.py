"""Newton's method on functions whose minimum is known, with a curvature that is far too flat."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxpck._core.inference.newton import Evaluation, newton
from jaxpck._core.inference.objective import average_information


def search(function, size, persistent):
    def evaluate(x, extra, length):
        return Evaluation(function(x), jax.grad(function)(x), 2 * jnp.eye(size), extra)

    return newton(evaluate, jnp.linspace(-2, -1, size), None, 1e-12, size, persistent)


def valley(x):
    return jnp.sum((x - 8) ** 2) + 300 * jnp.sum((x[:3] - x[3:6]) ** 2)


def test_a_persistent_search_follows_a_narrow_valley_in_fewer_steps():
    (plain, many), (persistent, few) = (search(valley, 8, x) for x in (False, True))
    assert_allclose([plain[0], persistent[0]], 8, atol=1e-6)
    assert few < many / 2


@pytest.mark.parametrize("persistent", [False, True])
def test_a_search_goes_on_while_the_objective_falls(persistent):
    """The curvature that is learnt on the steep walls makes the decrement far too small later."""
    found, _ = search(lambda x: jnp.geomspace(1, 1000, 4) @ (jnp.cosh(x - 3) - 1), 4, persistent)
    assert_allclose(found[0], 3, atol=1e-6)


@pytest.mark.parametrize("crossed", [False, True])
def test_the_average_information_is_that_of_reml_once_the_coefficients_are_profiled_out(crossed):
    columns = np.random.default_rng(0).normal(size=(20, 5))
    pushes, terms = columns[:, :3], columns[:, 3:]
    found = np.asarray(average_information(jnp.asarray(columns.T @ columns), 3, crossed))
    projection = np.eye(20) - terms @ np.linalg.pinv(terms)
    assert_allclose(np.linalg.inv(np.linalg.inv(found)[:3, :3]), pushes.T @ projection @ pushes)
    assert_allclose(found[3:, 3:], 2 * terms.T @ terms)
    assert_allclose(found[:3, 3:], 2 * crossed * pushes.T @ terms)
