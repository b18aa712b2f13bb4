"""From the values that a file, a command line or a client gives to a gadget's validated settings."""

import tomllib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePath
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic import BaseModel, ImportString, TypeAdapter, ValidationError

from ...errors import PecosError
from ..gadget import GadgetSettings
from ..registry import find_gadget
from ..spelling import quoted, suggestion, unknown

Values = Mapping[str, Any]


def admit(gadget: str, given: Values, *, trusted: bool, folder: Path | None = None) -> dict[str, Any]:
    """Check the names and the origin of settings, and read those that came as text.

    Relative paths start at `folder`. Only a `trusted` source, which is one on the server's side, may give any.
    """
    model = find_gadget(gadget).settings
    values = {}
    for key, value in given.items():
        if key not in model.model_fields:
            raise unknown("setting", key, model.model_fields, f" in gadget '{gadget}'")
        if not trusted and is_local(model, key):
            raise PecosError(
                f"{gadget}.{key} names a file or module, which a remote client may not do. "
                "Set it on the server, in a chain file or with --set."
            )
        value = _read(model, key, value)
        if folder and isinstance(value, PurePath):
            value = folder / Path(value).expanduser()
        values[key] = value
    return values


def validate(gadget: str, values: Values) -> GadgetSettings:
    """Make the gadget's settings, or say which value is wrong."""
    model = find_gadget(gadget).settings
    try:
        return model(**values)
    except ValidationError as error:
        problem = error.errors()[0]
    reason = problem["msg"].removeprefix("Value error, ").rstrip(".")
    if not problem["loc"]:
        raise PecosError(f"The settings of gadget '{gadget}' do not go together: {reason}.")
    key = str(problem["loc"][0])
    if key not in values:
        raise PecosError(f"{gadget}.{key} must be set. {model.model_fields[key].description or ''}".rstrip())
    words = [word for part in _parts(model.model_fields[key].annotation) for word in _choices(part)]
    hint = suggestion(str(problem["input"]), words)
    raise PecosError(f"{gadget}.{key} cannot be {quoted(values[key])}: {reason[:1].lower()}{reason[1:]}.{hint}")


def by_gadget(overrides: Values) -> dict[str, dict[str, Any]]:
    """Turn `{"gadget.key": value}` into `{"gadget": {"key": value}}`."""
    grouped: dict[str, dict[str, Any]] = {}
    for name, value in overrides.items():
        gadget, dot, key = name.strip().partition(".")
        if not dot:
            raise PecosError(f"Name a setting as gadget.key, such as art.sweeps, not as {quoted(name)}.")
        grouped.setdefault(gadget, {})[key] = value
    return grouped


@cache
def is_local(model: type[GadgetSettings], key: str) -> bool:
    """Whether a setting can name a file or a module."""
    parts = _parts(model.model_fields[key].annotation)
    kinds = (part if isinstance(part, type) else type(part) for part in parts)
    return any(issubclass(kind, (PurePath, ImportString)) for kind in kinds)  # type: ignore[misc]


def _parts(annotation: Any, within: tuple[Any, ...] = ()) -> Iterator[Any]:
    """An annotation and all that is nested in it."""
    if annotation in within:
        return
    yield annotation
    inner = [*get_args(annotation), *filter(None, [getattr(annotation, "__value__", None)])]
    if isinstance(annotation, type):
        fields = annotation.model_fields.values() if issubclass(annotation, BaseModel) else ()
        inner += [field.annotation for field in fields]
    for part in inner:
        yield from _parts(part, (*within, annotation))


def _choices(annotation: Any) -> list[str]:
    return [str(choice) for choice in get_args(annotation)] if get_origin(annotation) is Literal else []


@cache
def _adapter(model: type[GadgetSettings], key: str) -> TypeAdapter[Any]:
    field = model.model_fields[key]
    annotation: Any = Annotated[(field.annotation, *field.metadata)] if field.metadata else field.annotation
    return TypeAdapter(annotation)


def _read(model: type[GadgetSettings], key: str, value: Any) -> Any:
    """The first reading of `value` that the setting accepts. Failing that, the one to complain about."""
    if isinstance(value, bool):
        value = str(value).lower()  # or a number would take it for 0 or 1
    if not isinstance(value, str | PurePath):
        return value
    for reading in _readings(str(value).strip()):
        with suppress(ValidationError):
            return _adapter(model, key).validate_python(reading)
    return value


def _readings(text: str) -> Iterator[Any]:
    yield text
    if text.lower() in ("", "none", "null", "auto"):
        yield None
    if "\n" not in text and text.count(".") < 1000:
        with suppress(ValueError, RecursionError):
            if not isinstance(literal := tomllib.loads(f"value = {text}")["value"], bool):
                yield literal
    yield [word.strip() for word in text.strip("[]").split(",") if word.strip()]
