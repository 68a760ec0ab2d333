"""Every number that a fit or a bootstrap gives, for comparing two ways of getting them."""

import functools

import jax
import numpy as np

from jaxtrials.engine.results.bootstrap import METHODS


def outputs(fit):
    found = {name: getattr(fit, name) for name in ("estimates", "cov", "df", "statistics")}
    found |= {name: getattr(fit, name) for name in ("n_standard", "n_new", "stderr")}
    limits = {f"limits of {name}": fit.conf_int(name=name) for name in fit.params}
    return found | errors(fit) | limits


def errors(result):
    names = "se", "sampling_se", "extrapolation_sd", "p_value"
    return {name: getattr(result, name) for name in names}


def bootstrap_outputs(boot, methods=METHODS):
    limits = {method: boot.conf_int(method=method) for method in methods}
    return errors(boot) | limits | {"estimates": boot.estimates, "n_failed": boot.n_failed}


def member(tree, index):
    return jax.tree.map(lambda leaf: leaf[index], tree)


def assert_alike(found, wanted, rtol=1e-6):
    assert jax.tree.structure(found) == jax.tree.structure(wanted)
    for (path, one), other in zip(
        jax.tree.leaves_with_path(found), jax.tree.leaves(wanted), strict=True
    ):
        np.testing.assert_allclose(one, other, rtol=rtol, atol=1e-10, err_msg=str(path))


# Later releases of JAX let a fit run in shard_map only without its check.
shard_map = functools.partial(jax.shard_map, check_vma=jax.__version_info__ < (0, 11))
