"""A gadget is a typed generator with validated settings."""

import inspect
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import reduce
from operator import or_
from typing import Any, get_args, get_type_hints

from pydantic import BaseModel, ConfigDict

from ..mrd.runs import Run
from .context import Context


class GadgetSettings(BaseModel):
    """The base of every gadget's settings: unknown names and non-finite numbers are refused."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


@dataclass(frozen=True)
class Gadget:
    """A generator function, with what its annotations say about it."""

    function: Callable[..., Iterator[Any]]
    takes: type
    gives: type
    settings: type[GadgetSettings]
    wants_context: bool
    takes_runs: bool = False  # its annotation names them beside the single items; other gadgets never see one

    def __call__(self, items: Iterator[Any], settings: GadgetSettings, context: Context) -> Iterator[Any]:
        """Start the gadget on a stream of items."""
        return self.function(items, settings, context) if self.wants_context else self.function(items, settings)


def gadget(function: Callable[..., Iterator[Any]]) -> Gadget:
    """Make a gadget of `def f(items: Iterator[A], settings: S[, context: Context]) -> Iterator[B]`."""
    hints = get_type_hints(function)
    names = list(inspect.signature(function).parameters)
    try:
        (takes,), (gives,), settings = get_args(hints[names[0]]), get_args(hints["return"]), hints[names[1]]
    except (KeyError, IndexError, ValueError):
        raise TypeError(
            f"Annotate gadget {function.__name__} as (items: Iterator[A], settings: Settings) -> Iterator[B]."
        ) from None
    if not (isinstance(settings, type) and issubclass(settings, GadgetSettings)):
        raise TypeError(f"The settings of gadget {function.__name__} must be a subclass of GadgetSettings.")
    if taken := {"name", "before", "after"} & settings.model_fields.keys():
        raise TypeError(f"Gadget {function.__name__} cannot have a setting '{min(taken)}': chain files use that key.")
    single = _without_runs(takes)
    return Gadget(function, single, _without_runs(gives), settings, len(names) > 2, takes_runs=single != takes)


def _without_runs(annotation: Any) -> Any:
    kinds = [kind for kind in get_args(annotation) if not (isinstance(kind, type) and issubclass(kind, Run))]
    return reduce(or_, kinds) if 0 < len(kinds) < len(get_args(annotation)) else annotation
