"""What a program can depend on: names, arguments, flags and JSON keys."""

import dataclasses
import inspect
import json
import warnings

import jax
import typer

import jaxtrials as jt
from jaxtrials.app import cli
from tests.released import cases

MODULES = {"jt": jt, "design": jt.design, "rct": jt.rct, "plots": jt.plots, "u": jt.u}


def arguments(function):
    """Return each parameter as [name, kind, default]. Only a plain default is recorded."""

    def default(value):
        if value is inspect.Parameter.empty:
            return "required"
        return repr(value) if isinstance(value, int | float | str | tuple | None) else "optional"

    parameters = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, default(p.default)] for p in parameters]


def members(kind):
    fields = [f.name for f in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    names = sorted(name for name in {*dir(kind), *fields} if not name.startswith("_"))
    found = {name: inspect.getattr_static(kind, name, None) for name in names}
    found = {name: getattr(value, "method", value) for name, value in found.items()}
    return {
        name: arguments(getattr(kind, name))
        if inspect.isfunction(value) or isinstance(value, classmethod)
        else None
        for name, value in found.items()
    }


def names():
    """Return every export, with its arguments, and with the members of a class."""
    found = {}
    for prefix, module in MODULES.items():
        for name in module.__all__:
            value, path = getattr(module, name), f"{prefix}.{name}"
            is_ours = inspect.isclass(value) and dataclasses.is_dataclass(value)
            found[path] = arguments(value) if inspect.isfunction(value) or is_ours else None
            if is_ours:
                found |= {f"{path}.{member}": given for member, given in members(value).items()}
    return found | {f"jt.Status.{status.name}={status.value}": None for status in jt.Status}


def flags():
    """Return each command's flags, as [required, repeatable, a switch, the default]."""
    commands = typer.main.get_command(cli.build()).commands
    return {
        f"{name} {flag}": [p.required, p.multiple, getattr(p, "is_flag", False), str(p.default)]
        for name, command in commands.items()
        for p in command.params
        for flag in (*p.opts, *p.secondary_opts)
    }


def key_paths(value, path=""):
    if isinstance(value, dict):
        return {found for key, item in value.items() for found in key_paths(item, f"{path}/{key}")}
    items = value if isinstance(value, list) else []
    return {path}.union(*(key_paths(item, path) for item in items))


def keys(model, trial):
    """Return a fit's parameters in order, and the paths of its JSON keys."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jt.JaxtrialsWarning)
        fit = jt.fit(model, trial)
    headline = json.loads(json.dumps(jax.tree.map(str, fit.headline())))
    return {"names": list(fit.names), "keys": sorted(key_paths(headline))}


def write(path):
    fits = {name: keys(*case) for name, case in cases.CASES.items()}
    parts = {"names": names(), "flags": flags(), "fits": fits}
    lines = [
        f"{json.dumps(part)}: {{\n"
        + ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in found.items())
        + "\n}"
        for part, found in parts.items()
    ]
    path.write_text("{" + ",\n".join(lines) + "}\n")
