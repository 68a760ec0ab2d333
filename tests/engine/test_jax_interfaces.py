"""The interfaces of JAX that may change. If one has, the test of its name fails first."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import serialize_executable

import jaxtrials as jt
from jaxtrials.engine.runtime import sharding, tracing


def test_get_opaque_trace_state_tells_when_a_transformation_runs():
    seen = []
    for transform in (jax.jit, jax.grad, lambda f: f):
        transform(lambda x: seen.append(tracing.transforming()) or x)(1.0)
    assert seen == [True, True, False]


def test_jaxprs_can_be_rewritten_and_evaluated():
    (two, values), (three, _) = (
        tracing.trace(lambda x, k=k: k * x, 1.0, literals=True) for k in (2.0, 3.0)
    )
    assert two.digest == three.digest
    assert three(values, 5.0) == 10


def test_serialize_executable_brings_a_program_back():
    stored = serialize_executable.serialize(jax.jit(jnp.negative).lower(1.0).compile())
    assert serialize_executable.deserialize_and_load(*stored)(1.0) == -1


def test_custom_vmap_takes_its_rule():
    double = jax.custom_batching.custom_vmap(lambda x: x)
    double.def_vmap(lambda size, batched, x: (2 * x, True))
    assert jax.vmap(double)(jnp.ones(1)) == 2


def test_shard_map_types_are_taken_off_and_put_back_or_the_remedy_is_named():
    seen = []

    def within(x):
        found = sharding.on_each_device(lambda x: seen.append(sharding._varying_axes(x)) or x, x)
        return seen.append(sharding._varying_axes(found)) or found

    mesh, each = jax.sharding.Mesh(np.array(jax.devices()[:1]), "a"), jax.P("a")
    sharded = jax.shard_map(within, mesh=mesh, in_specs=each, out_specs=each)
    if jax.__version_info__ >= (0, 12):
        with pytest.raises(jt.InputError, match="check_vma=False"):
            jax.eval_shape(sharded, np.ones(1))
    else:
        jax.eval_shape(sharded, np.ones(1))
        assert seen == [set(), {"a"}]
