import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies as st

from jaxtrials import Status
from jaxtrials.engine.numerics.algebra import order_of
from jaxtrials.engine.numerics.inversion import inverse, is_singular, swept
from jaxtrials.engine.numerics.solve import implicit, solve_bracketed, solve_newton

pytestmark = pytest.mark.usefixtures("x64")


@jax.jit
def inverted(matrix):
    result = inverse(matrix)
    return result, is_singular(matrix, result)


def test_the_inverse_is_numpys_in_any_units():
    @given(st.integers(0, 2**32 - 1))
    def check(seed):
        rng = np.random.default_rng(seed)
        matrix = rng.normal(size=(4, 4)) * (1 - np.eye(4))  # Zeros on the diagonal need pivots.
        rows, columns = 10 ** rng.uniform(-9, 9, (2, 4))
        result, singular = inverted(rows[:, None] * matrix * columns)
        assert not singular
        unscaled = columns[:, None] * np.asarray(result) * rows
        np.testing.assert_allclose(unscaled, np.linalg.inv(matrix), rtol=1e-6, atol=1e-9)
        matrix[:, 3] = matrix[:, :3] @ rng.normal(size=3)
        assert inverted(rows[:, None] * matrix * columns)[1]

    check()


def newton(function, start):
    return jax.jit(lambda at: solve_newton(function, at))(np.array([start]))


def test_damping_reaches_a_root_that_plain_newton_flies_from():
    root, status = newton(lambda at: jnp.arctan(at - 1), 30.0)
    assert status == Status.OK
    np.testing.assert_allclose(root, 1, rtol=1e-12)


@pytest.mark.parametrize("function", [lambda at: at**2 + 1, lambda at: jnp.exp(-at)])
def test_no_root_is_a_failure_even_where_the_residual_vanishes(function):
    assert newton(function, 0.7).status == Status.NOT_CONVERGED


def test_a_bracket_holds_a_root_and_not_a_pole():
    grid = np.linspace(0, 3, 8)
    found = jax.jit(lambda grid: solve_bracketed(jnp.cos, grid))(grid)
    np.testing.assert_allclose(found.params, np.pi / 2, rtol=1e-11)
    assert jax.jit(lambda grid: solve_bracketed(jnp.tan, grid))(grid + 0.1).status == Status.NO_ROOT


def test_implicit_derivatives_of_a_cube_root():
    def cube_root(value):
        return implicit(lambda at: at**3 - value, jnp.cbrt(value)[None])[0]

    np.testing.assert_allclose(jax.jit(jax.grad(jax.grad(cube_root)))(8.0), -2 / 9 * 8 ** (-5 / 3))


@pytest.mark.parametrize("sign", [1, -1])
def test_sweeping_gives_numpys_inverse_and_pivots_in_any_batch(sign):
    columns = np.random.default_rng(0).normal(size=(2, 3, 30, 7)) * np.geomspace(1e-4, 1e4, 7)
    matrices = columns.swapaxes(-1, -2) @ columns
    found, pivots = jax.jit(jax.vmap(jax.vmap(swept), 1, 1))(sign * matrices)
    np.testing.assert_allclose(found, sign * np.linalg.inv(matrices), rtol=1e-9)
    squares = np.linalg.cholesky(matrices).diagonal(axis1=-2, axis2=-1) ** 2
    np.testing.assert_allclose(pivots, sign * squares, rtol=1e-9)
    np.testing.assert_allclose(swept(sign * matrices[0, 0])[0], found[0, 0], rtol=1e-9)


def test_the_order_of_values_is_numpys_with_ties_signs_and_infinities():
    values = st.integers(-(10**6), 10**6).map(lambda k: k / 7) | st.sampled_from([np.inf, -1e-300])

    @given(st.lists(values, min_size=32, max_size=32))
    def check(given):
        np.testing.assert_array_equal(order_of(jnp.array(given)), np.argsort(given, stable=True))

    check()
