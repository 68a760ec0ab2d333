"""Compiled programs kept on disk, so that a new process neither traces nor compiles them.

JAX's own cache finds a program by its lowered text, and so saves only the compiling.
"""

import contextlib
import hashlib
import importlib.metadata
import io
import os
import pickle
import platform
import stat
import tempfile
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrials.data.errors import warn, whole
from jaxtrials.engine.runtime.tracing import outline

_SUFFIX, _CHECKSUM = ".program", hashlib.sha256().digest_size
# Code from these is pinned by the versions in an entry's name. Any other could have changed.
_PINNED = {"jaxtrials", "jax", "jaxlib", "equinox", "numpy", "builtins", "copyreg", "functools"}


class _Cache(NamedTuple):
    folder: Path
    size: int
    surroundings: str


class Digest(NamedTuple):
    """The digest of a user's traced code, as part of a program's identity."""

    text: str

    def cache_key(self) -> str:
        """Return the digest, unless it holds the address of something that JAX cannot look into."""
        if outline(self.text) != self.text:
            raise pickle.PicklingError
        return self.text


_cache: _Cache | None = None


def use_cache(folder: str | os.PathLike[str] | bool = True, *, megabytes: int = 256) -> Path | None:
    """Keep compiled code on disk, as the command does, so that later runs start quickly.

    Call it before the first fit. It holds code and no trial's data, changes no setting of JAX and
    no result, and is safe to delete. Calls under your own `jit`, `grad` or `vmap` do not use it,
    and it gives way to JAX's own persistent cache where that is on.

    Args:
        folder: By default `$XDG_CACHE_HOME/jaxtrials`, or `~/.cache/jaxtrials`. False stops it.
        megabytes: Beyond this size, the programs unused for longest are deleted.

    Returns:
        The folder. If it cannot be made, or others can write to it, None, with a warning.

    >>> import tempfile, jaxtrials as jt
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     jt.use_cache(folder).is_dir()
    True
    >>> jt.use_cache(False)
    """
    global _cache
    size, _cache = whole("megabytes", megabytes) * 2**20, None
    if folder is False:
        return None
    try:
        if folder is True:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxtrials"
        place = Path(folder).expanduser().resolve()
        place.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError) as error:
        warn(f"The cache is not used, so starting is slower: {error}. Choose another folder.")
        return None
    if not _is_private(place.stat()):
        warn(
            f"The cache in {place} is not used: it holds code to run, and others can write there. "
            "Delete the folder, or choose one of your own."
        )
        return None
    _cache = _Cache(place, size, _surroundings())
    return place


def kept_on_disk(jitted: Callable[[], Any], identity: Any) -> Callable[..., Any]:
    """Return `jitted()`, or else the stored program of that `identity`, which settles its code."""
    # A program that JAX's own cache has served lacks its kernels when it is stored again.
    has_rival = jax.config.values["jax_compilation_cache_dir"]
    if (cache := _cache) is None or has_rival or jax.device_count() > 1:
        return jitted()
    found: list[Callable[..., Any]] = []

    def call(*arguments: Any) -> Any:
        if found:
            return found[0](*arguments)
        program, results = _first_run(cache, jitted, identity, arguments)
        found.append(program)
        return results

    return call


def _first_run(cache: _Cache, jitted: Any, identity: Any, arguments: Any) -> tuple[Any, Any]:
    leaves, inputs = jax.tree.flatten((arguments, {}))
    settings = sorted(jax.config.values.items()), jax.devices()[0].device_kind
    try:
        name = _spelt((identity, cache.surroundings, repr([settings, *map(jax.typeof, leaves)])))
    except (pickle.PicklingError, TypeError, AttributeError):
        return (program := jitted()), program(*arguments)
    path = cache.folder / (hashlib.sha256(name).hexdigest() + _SUFFIX)
    # Whatever is wrong with an entry, or with the disk, the remedy is to compile and write again.
    with contextlib.suppress(Exception):
        return (program := _read(path, inputs)), jax.block_until_ready(program(*arguments))
    program = jitted().lower(*arguments).compile()
    with contextlib.suppress(Exception):
        _write(path, program)
        _trim(cache)
    return program, program(*arguments)


def _spelt(value: Any) -> bytes:
    """Return bytes that differ for different values, or raise if no bytes can vouch for one."""

    class Speller(pickle.Pickler):
        def reducer_override(self, part: Any) -> Any:
            if hasattr(type(part), "cache_key"):
                return str, (part.cache_key(),)
            is_code = isinstance(part, type | types.FunctionType)
            if is_code and part.__module__.partition(".")[0] not in _PINNED:
                raise pickle.PicklingError
            return NotImplemented

    speller = Speller(written := io.BytesIO())
    speller.fast = True  # Equal values are spelt alike, whether or not they are one object.
    speller.dump(value)
    return written.getvalue()


def _read(path: Path, inputs: Any) -> Callable[..., Any]:
    from jax.experimental import serialize_executable

    stored = path.read_bytes()
    body = stored[_CHECKSUM:]
    if not _is_private(path.stat()) or stored[:_CHECKSUM] != hashlib.sha256(body).digest():
        raise ValueError(path)
    code, outputs = pickle.loads(body)
    if b"lapack" in code:  # JAX connects LAPACK only when it first lowers a call to it.
        jax.jit(jnp.linalg.cholesky).lower(np.eye(1))
    program = serialize_executable.deserialize_and_load(code, inputs, jax.tree.structure(outputs))
    with contextlib.suppress(OSError):
        os.utime(path)
    return program


def _write(path: Path, program: Any) -> None:
    from jax.experimental import serialize_executable

    code, _, structure = serialize_executable.serialize(program)
    # A structure does not survive pickling, and a tree that has it does.
    body = pickle.dumps((code, structure.unflatten([0.0] * structure.num_leaves)))
    if jax.tree.structure(pickle.loads(body)[1]) == structure:
        handle, draft = tempfile.mkstemp(_SUFFIX, dir=path.parent)
        with os.fdopen(handle, "wb") as file:
            file.write(hashlib.sha256(body).digest() + body)
        os.replace(draft, path)


def _trim(cache: _Cache) -> None:
    entries = {path: path.stat() for path in cache.folder.glob(f"*{_SUFFIX}")}
    used = 0
    for path in sorted(entries, key=lambda path: -entries[path].st_mtime_ns):
        if (used := used + entries[path].st_size) > cache.size:
            path.unlink(missing_ok=True)


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "getuid"):  # Windows keeps a user's profile private by other means.
        return True
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _surroundings() -> str:
    """Return a digest of all else that a program depends on: source, versions and processor."""
    digest = hashlib.sha256()  # No device is asked for: that would start JAX, which forks must not.
    for source in sorted(Path(__file__).parents[2].rglob("*.py")):
        digest.update(source.read_bytes())
    processor = platform.node()
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        processor = next(line for line in lines if line.startswith(("flags", "Features")))
    versions = [*map(importlib.metadata.version, ("jax", "jaxlib", "equinox", "numpy", "optax"))]
    machine = platform.python_version(), platform.machine(), processor
    digest.update(repr((versions, machine, os.environ.get("XLA_FLAGS"))).encode())
    return digest.hexdigest()
