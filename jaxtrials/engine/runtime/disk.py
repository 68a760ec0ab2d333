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
from jax.stages import Wrapped
from jaxtyping import PyTree

from jaxtrials.data.errors import warn, whole
from jaxtrials.engine.runtime.digests import outline

_SUFFIX = ".program"
_CHECKSUM_BYTES = hashlib.sha256().digest_size
# A cache key covers the versions of these packages. Code from any other could have changed.
_PINNED = {"jaxtrials", "jax", "jaxlib", "equinox", "numpy", "builtins", "copyreg", "functools"}


class _Cache(NamedTuple):
    folder: Path
    max_bytes: int
    environment: str  # A digest of the source, the versions and the processor.


class Digest(NamedTuple):
    """The digest of a user's traced code, as part of a cache key."""

    text: str

    def cache_key(self) -> str:
        """Return the digest, or raise if it holds an address, which is valid in one process."""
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
    max_bytes = whole("megabytes", megabytes) * 2**20
    _cache = None
    if folder is False:
        return None

    try:
        path = _default_folder() if folder is True else Path(folder)
        path = path.expanduser().resolve()
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError) as error:
        warn(f"The cache is not used, so starting is slower: {error}. Choose another folder.")
        return None
    if not _is_private(path):
        warn(
            f"The cache in {path} is not used: it holds code to run, and others can write there. "
            "Delete the folder, or choose one of your own."
        )
        return None

    _cache = _Cache(folder=path, max_bytes=max_bytes, environment=_environment_digest())
    return path


def _default_folder() -> Path:
    caches = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(caches) / "jaxtrials"


def kept_on_disk(make_jitted: Callable[[], Wrapped], identity: object) -> Callable[..., PyTree]:
    """Return the function that `make_jitted` makes, loaded from disk if it is stored there.

    `identity` must determine the function's code, since the cache key is made from it.
    """
    cache = _cache
    # A program that JAX's own cache has served lacks its kernels when it is stored again.
    jax_has_cache = jax.config.values["jax_compilation_cache_dir"]
    if cache is None or jax_has_cache or jax.device_count() > 1:
        return make_jitted()

    program: Callable[..., PyTree] | None = None

    def call(*arguments: PyTree) -> PyTree:
        nonlocal program
        if program is not None:
            return program(*arguments)
        program, results = _first_run(cache, make_jitted, identity, arguments)
        return results

    return call


def _first_run(
    cache: _Cache, make_jitted: Callable[[], Wrapped], identity: object, arguments: tuple
) -> tuple[Callable[..., PyTree], PyTree]:
    """Load or compile the program for these arguments. Return it, and its results for them."""
    path = _entry_path(cache, identity, arguments)
    if path is None:
        jitted = make_jitted()
        return jitted, jitted(*arguments)

    # Whatever is wrong with an entry, or with the disk, the remedy is to compile and write again.
    with contextlib.suppress(Exception):
        stored = _read(path, arguments)
        return stored, jax.block_until_ready(stored(*arguments))

    compiled = make_jitted().lower(*arguments).compile()
    with contextlib.suppress(Exception):
        _write(path, compiled)
        _trim(cache)
    return compiled, compiled(*arguments)


def _entry_path(cache: _Cache, identity: object, arguments: tuple) -> Path | None:
    """Return the file for a program, or None if no cache key can be made for it."""
    settings = sorted(jax.config.values.items()), jax.devices()[0].device_kind
    key = io.BytesIO()
    pickler = _KeyPickler(key)
    pickler.fast = True  # Equal values then give equal bytes, whether or not they are one object.

    try:
        argument_types = [jax.typeof(leaf) for leaf in jax.tree.leaves(arguments)]
        pickler.dump((identity, cache.environment, repr([settings, *argument_types])))
    except (pickle.PicklingError, TypeError, AttributeError):
        return None
    return cache.folder / (hashlib.sha256(key.getvalue()).hexdigest() + _SUFFIX)


class _KeyPickler(pickle.Pickler):
    """Writes a cache key, and refuses any class or function that its name does not determine."""

    def reducer_override(self, value: Any) -> Any:
        if hasattr(type(value), "cache_key"):
            return str, (value.cache_key(),)
        is_code = isinstance(value, type | types.FunctionType)
        if is_code and value.__module__.partition(".")[0] not in _PINNED:
            raise pickle.PicklingError
        return NotImplemented


def _read(path: Path, arguments: tuple) -> Callable[..., PyTree]:
    """Load a program that takes these arguments. Raise if it is missing, damaged or unsafe."""
    from jax.experimental import serialize_executable

    contents = path.read_bytes()
    checksum = contents[:_CHECKSUM_BYTES]
    body = contents[_CHECKSUM_BYTES:]
    if not _is_private(path) or checksum != hashlib.sha256(body).digest():
        raise ValueError(path)

    code, example_outputs = pickle.loads(body)
    if b"lapack" in code:  # JAX connects LAPACK only when it first lowers a call to it.
        jax.jit(jnp.linalg.cholesky).lower(np.eye(1))
    input_structure = jax.tree.structure((arguments, {}))  # There are no keyword arguments.
    output_structure = jax.tree.structure(example_outputs)
    program = serialize_executable.deserialize_and_load(code, input_structure, output_structure)

    with contextlib.suppress(OSError):
        os.utime(path)  # Marks it as recently used, for `_trim`.
    return program


def _write(path: Path, program: jax.stages.Compiled) -> None:
    """Store a program after its checksum, unless its outputs' structure would not come back."""
    from jax.experimental import serialize_executable

    code, _, output_structure = serialize_executable.serialize(program)
    # A structure does not survive pickling, and a tree that has it does.
    example_outputs = output_structure.unflatten([0.0] * output_structure.num_leaves)
    body = pickle.dumps((code, example_outputs))
    _, restored_outputs = pickle.loads(body)
    if jax.tree.structure(restored_outputs) != output_structure:
        return

    # Renaming is atomic, so another process never reads half an entry.
    handle, draft = tempfile.mkstemp(suffix=_SUFFIX, dir=path.parent)
    with os.fdopen(handle, "wb") as file:
        file.write(hashlib.sha256(body).digest() + body)
    os.replace(draft, path)


def _trim(cache: _Cache) -> None:
    """Delete the entries unused for longest, until the rest fit."""
    entries = {path: path.stat() for path in cache.folder.glob(f"*{_SUFFIX}")}
    newest_first = sorted(entries, key=lambda path: entries[path].st_mtime_ns, reverse=True)

    total_bytes = 0
    for path in newest_first:
        total_bytes += entries[path].st_size
        if total_bytes > cache.max_bytes:
            path.unlink(missing_ok=True)


def _is_private(path: Path) -> bool:
    """Return whether a file or a folder is this user's, and nobody else can write to it."""
    status = path.stat()
    if not hasattr(os, "getuid"):  # Windows keeps a user's profile private by other means.
        return True
    others_can_write = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return status.st_uid == os.getuid() and not others_can_write


def _environment_digest() -> str:
    """Return a digest of all else that a program depends on: source, versions and processor.

    It asks for no device. That would start JAX, which a process that is yet to fork must not do.
    """
    digest = hashlib.sha256()
    package = Path(__file__).parents[2]
    for source in sorted(package.rglob("*.py")):
        digest.update(source.read_bytes())

    libraries = ("jax", "jaxlib", "equinox", "numpy", "optax")
    versions = [importlib.metadata.version(library) for library in libraries]
    machine = platform.python_version(), platform.machine(), _processor()
    digest.update(repr((versions, machine, os.environ.get("XLA_FLAGS"))).encode())
    return digest.hexdigest()


def _processor() -> str:
    """Return the processor's instruction sets where the system lists them, or the host's name."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        for line in lines:
            if line.startswith(("flags", "Features")):
                return line
    return platform.node()
