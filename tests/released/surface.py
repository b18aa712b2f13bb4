"""What programs can rely on, a line for each thing. At a release, store it as VERSION/surface.txt:

python tests/released/surface.py > tests/released/VERSION/surface.txt
"""

import inspect
import sys
from enum import EnumType
from importlib import import_module
from importlib.metadata import entry_points
from typing import get_type_hints

from typer.main import get_command

from pecos_stream import cli
from pecos_stream.chain import Frame, Placed

PACKAGES = "", ".chain", ".cli", ".consoles", ".export", ".mrd", ".serve", ".sim", ".studies"


def parameters(name, function):
    """With the place of those that can be given by position, and a mark on those that may be left out."""
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return
    for place, each in enumerate(found):
        yield f"takes {name} {each.name}" + f" at {place}" * (each.kind != each.KEYWORD_ONLY)
        if each.default is not each.empty:
            yield f"takes {name} {each.name} optionally"


def described(name, thing):
    yield f"import {thing.__module__} {thing.__name__}"
    if not issubclass(type(thing), EnumType):
        yield from parameters(name, thing)
    if inspect.isclass(thing):
        ours = [each for each in thing.__mro__ if each.__module__.startswith("pecos_")]
        for member in {member for each in ours for member in (*vars(each), *inspect.get_annotations(each))}:
            if member[0] != "_" and member != "memo":  # a cache of version 0.1, never meant for gadgets
                yield f"has {name} {member}"
                if inspect.isfunction(method := getattr(thing, member, None)):
                    yield from parameters(f"{name}.{member}", method)


def surface():
    for package in PACKAGES:
        module = import_module(f"pecos_stream{package}")
        for name in module.__all__:
            yield f"import {module.__name__} {name}"
            yield from described(name, getattr(module, name))
    for item, field in (Frame, "kspace"), (Frame, "grid"), (Placed, "samples"):
        kind = get_type_hints(item)[field]
        yield from described(kind.__name__, kind)
    for entry in entry_points(group="pecos_stream.gadgets"):
        if entry.module.startswith("pecos_gadgets"):
            yield f"import {entry.module} {entry.attr}"
            yield from (f"setting {entry.name}.{key}" for key in entry.load().settings.model_fields)
    for name, command in get_command(cli._application([])).commands.items():
        for option in command.params:
            yield from (f"flag {name} {flag}" for flag in [*option.opts, *option.secondary_opts] if flag[0] == "-")


if __name__ == "__main__":
    sys.stdout.writelines(f"{line}\n" for line in sorted(set(surface())))
