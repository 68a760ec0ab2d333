"""Finding the parts of a model that run user-defined code."""

import functools
from typing import Any

import equinox as eqx
import jax
from jaxtyping import PyTree

from jaxtrials.engine.runtime.functions import Function, has_fingerprint


def is_user_defined(node: Any) -> bool:
    """Return whether this is a function or a module that the library did not write.

    A `FrozenFunction` does not count, since what it computes can no longer change.
    """
    if eqx.Module in type(node).__mro__:
        return type(node) is Function or not _is_built_in(type(node))
    if isinstance(node, functools.partial):
        parts = [node.func, *node.args, *node.keywords.values()]
        return any(is_user_defined(part) for part in parts)
    return callable(node) and not _is_built_in(node)


def user_code(tree: PyTree) -> list[Any]:
    """Return the outermost parts of a tree that are user-defined."""
    nodes = jax.tree.leaves(tree, is_leaf=is_user_defined)
    return [node for node in nodes if is_user_defined(node)]


def code_without_fingerprint(tree: PyTree) -> list[Any]:
    """Return the user-defined parts of a tree that no fingerprint covers."""
    nodes = jax.tree.leaves(
        tree, is_leaf=lambda node: has_fingerprint(node) or is_user_defined(node)
    )
    # A fingerprint also covers other modules of the classes within it. A search holds such modules
    # beside the model, as the parameters of its u.
    fingerprinted = [node for node in nodes if has_fingerprint(node)]
    covered_classes = {type(part) for part in user_code(fingerprinted)} - {Function}

    def is_covered(node: Any) -> bool:
        is_of_covered_class = isinstance(node, eqx.Module) and type(node) in covered_classes
        return has_fingerprint(node) or is_of_covered_class

    return [node for node in nodes if is_user_defined(node) and not is_covered(node)]


def _is_built_in(code: object) -> bool:
    module = str(getattr(code, "__module__", ""))
    return module.partition(".")[0] == "jaxtrials"
