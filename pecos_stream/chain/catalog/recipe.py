"""A chain file as it was written, before any gadget is looked up."""

import os
import re
import tomllib
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from ...errors import PecosError
from ...mrd.markup import decode_text
from ..spelling import quoted, unknown

MAX_CHARACTERS = 1 << 16
MAX_GADGETS = 64


class Entry(BaseModel):
    """One gadget. Its settings are further keys."""

    model_config = ConfigDict(extra="allow", frozen=True)

    name: str = Field(description="The gadget.")
    before: str | None = Field(None, description="With `extends`: insert it before this gadget.")
    after: str | None = Field(None, description="With `extends`: insert it after this gadget.")


class Recipe(BaseModel):
    """A chain of gadgets that turns readouts into images."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    description: str = Field("", description="What the chain is for, in a line.")
    extends: str | None = Field(None, description="The chain to start from.")
    without: list[str] = Field([], description="With `extends`: the gadgets to leave out.")
    gadget: list[Entry] = Field([], max_length=MAX_GADGETS, description="The gadgets, in order.")


def read_chain_text(path: str | os.PathLike[str]) -> str:
    """The text of a chain file, as any common editor saves it."""
    try:
        with open(path, "rb") as stream:
            raw = stream.read(4 * MAX_CHARACTERS + 8)  # enough to be found too long
    except OSError as error:
        raise PecosError(f"Chain file {Path(path).name} cannot be read: {error.strerror}.") from None
    return decode_text(raw, []).lstrip("\ufeff")


def parse(text: str) -> Recipe:
    """Read TOML, or XML in Gadgetron's style."""
    if len(text) > MAX_CHARACTERS:
        raise PecosError(f"This is too long for a chain, which has at most {MAX_CHARACTERS} characters.")
    text = re.sub(r"\r+\n?", "\n", text.lstrip("\ufeff").rstrip("\0\x1a"))
    if text.lstrip().startswith("<"):
        from .gadgetron import read_xml

        table = read_xml(text.lstrip())
    else:
        table = _read_toml(text)
    for key in table:
        if key not in Recipe.model_fields:
            raise unknown("key", key, Recipe.model_fields, " at the top of a chain file")
    if isinstance(table.get("gadget"), dict):
        raise PecosError("Start each gadget with [[gadget]], in double brackets, and name it on the next line.")
    try:
        return Recipe(**table)
    except ValidationError as error:
        problem = error.errors()[0]
    where = " ".join(str(part + 1) if isinstance(part, int) else part for part in problem["loc"])
    raise PecosError(f"{where}: {problem['msg']}.")


def _read_toml(text: str) -> dict[str, Any]:
    lines = text.split("\n")
    if any(line.count(".") > 1000 for line in lines):  # tomllib's memory grows with the square of a key's parts
        raise PecosError("A line has more than 1000 dots. Spread a long array over several lines.")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise PecosError("This is nested too deeply for a chain.") from None
    except ValueError as error:
        found = re.search(r"at line (\d+)", str(error))
        line = lines[int(found[1]) - 1] if found else text.rstrip().rpartition("\n")[2]
        hint = " Put a path with backslashes in single quotes." if "\\" in line else ""
        raise PecosError(f"This is not valid TOML: {error}: {quoted(line.strip())}.{hint}") from None
