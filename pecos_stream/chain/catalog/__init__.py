"""The chains that can be asked for, and what each source of a chain may say."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

from ...errors import PecosError
from ..registry import chain_files, find_gadget, installed_chains
from ..runner import Chain, Step
from ..spelling import quoted, unknown
from .recipe import Entry, Recipe, parse, read_chain_text
from .settings import Values, admit, by_gadget, validate

Plan = list[tuple[str, dict[str, Any]]]  # gadgets in order, each with the settings given so far

_parse_file = lru_cache(maxsize=64)(parse)


class Catalog:
    """The chains in `folders`, and behind them the installed ones. Files are read anew for each request.

    `overrides` are the operator's, as `{"gadget.key": value}`. They apply to every chain that has the gadget, over
    the chain's own settings and under the overrides of a request. A value may be given as text.
    """

    def __init__(self, folders: Iterable[str | os.PathLike[str]] = (), overrides: Values | None = None) -> None:
        self._folders = [Path(folder).absolute() for folder in folders]
        self._tables()
        self._built: dict[Path, Chain] = {}  # installed chains as they stand; the operator's files may change
        self._overrides = {}
        for gadget, given in by_gadget(overrides or {}).items():
            self._overrides[gadget] = admit(gadget, given, trusted=True, folder=Path.cwd())
            if not any(field.is_required() for field in find_gadget(gadget).settings.model_fields.values()):
                validate(gadget, self._overrides[gadget])

    def names(self) -> list[str]:
        """The names that `named` accepts."""
        return sorted({name for table in self._tables() for name in table})

    def named(self, name: str, overrides: Values | None = None, *, trusted: bool = False) -> Chain:
        """The chain of that name, with or without `.xml`. The name is looked up and never becomes a path."""
        file = self._find(name)
        if overrides or self._overrides or not _is_installed(file):
            return self._from_file(file, overrides, trusted)
        if file not in self._built:
            self._built[file] = self._from_file(file, None, trusted)
        return self._built[file]

    def from_text(self, text: str, overrides: Values | None = None, *, trusted: bool = False) -> Chain:
        """The chain that a TOML or Gadgetron-style XML text describes."""
        with _blaming("The chain's text"):
            recipe = parse(text)
            plan = self._plan(recipe, trusted, ())
        return self._build("custom", recipe, plan, overrides, trusted)

    def load(self, name_or_path: str | os.PathLike[str], overrides: Values | None = None) -> Chain:
        """For a local user: the chain of that name, or in that file."""
        path = Path(name_or_path)
        bare = str(name_or_path) == path.name and path.suffix.lower() != ".toml"
        if bare and (path.name in self.names() or not os.path.isfile(path)):
            return self.named(path.name, overrides, trusted=True)
        return self._from_file(path.absolute(), overrides, trusted=True)

    def _tables(self) -> list[dict[str, Path]]:
        try:
            return [*map(chain_files, self._folders), *installed_chains()]
        except OSError as error:
            raise PecosError(f"The chain folder {error.filename} cannot be read: {error.strerror}.") from None

    def _find(self, name: str, within: tuple[Path, ...] = ()) -> Path:
        """The first file of that name that is not being read already: a chain may extend the one it hides."""
        name = name.strip()
        name = name[:-4] if name.lower().endswith(".xml") else name
        # An installed chain means the same everywhere: what it extends is never a file of the operator's.
        installed = within and _is_installed(within[-1])
        files = [table[name] for table in (installed_chains() if installed else self._tables()) if name in table]
        if not files:
            raise unknown("chain", name, self.names())
        for file in files:
            if file not in within:
                return file
        raise PecosError(f"Chain {quoted(name)} extends itself.")

    def _from_file(self, file: Path, overrides: Values | None, trusted: bool) -> Chain:
        recipe, plan = self._read(file, ())
        return self._build(file.stem, recipe, plan, overrides, trusted)

    def _read(self, file: Path, within: tuple[Path, ...]) -> tuple[Recipe, Plan]:
        text = read_chain_text(file)
        with _blaming(f"Chain file {file.name}"):
            recipe = _parse_file(text)
            return recipe, self._plan(recipe, True, (*within, file))

    def _plan(self, recipe: Recipe, trusted: bool, within: tuple[Path, ...]) -> Plan:
        """Apply a recipe, which is that of the last file in `within` if it has a file."""
        plan = self._read(self._find(recipe.extends, within), within)[1] if recipe.extends else []
        if not recipe.extends and (recipe.without or any(entry.before or entry.after for entry in recipe.gadget)):
            raise PecosError("without, before and after change another chain. Name that chain with extends.")
        for name in recipe.without:
            del plan[_position(plan, name)]
        for entry in recipe.gadget:
            values = admit(
                entry.name, entry.model_extra or {}, trusted=trusted, folder=within[-1].parent if within else None
            )
            if recipe.extends:
                _amend(plan, entry, values)
            else:
                plan.append((entry.name, values))
        return plan

    def _build(self, name: str, recipe: Recipe, plan: Plan, overrides: Values | None, trusted: bool) -> Chain:
        requested = {}
        for gadget, given in by_gadget(overrides or {}).items():
            _position(plan, gadget, f" in chain '{name}'")
            requested[gadget] = admit(gadget, given, trusted=trusted, folder=Path.cwd() if trusted else None)
        with _blaming(f"Chain '{name}'"):
            steps = []
            for gadget, values in plan:
                settings = validate(gadget, values | self._overrides.get(gadget, {}) | requested.get(gadget, {}))
                steps.append(Step(gadget, find_gadget(gadget), settings))
            return Chain(name, recipe.description, tuple(steps))


def _is_installed(file: Path) -> bool:
    return any(table.get(file.stem) == file for table in installed_chains())


def _position(plan: Plan, gadget: str, where: str = " in the extended chain") -> int:
    names = [name for name, _ in plan]
    if gadget not in names:
        raise unknown("gadget", gadget, names, where)
    return names.index(gadget)


def _amend(plan: Plan, entry: Entry, values: dict[str, Any]) -> None:
    """Insert a gadget into an inherited chain, or change the settings of one that is there."""
    if entry.before and entry.after:
        raise PecosError(f"Place gadget '{entry.name}' with before or with after, not both.")
    if neighbour := entry.before or entry.after:
        plan.insert(_position(plan, neighbour) + bool(entry.after), (entry.name, values))
    elif any(name == entry.name for name, _ in plan):
        plan[_position(plan, entry.name)][1].update(values)
    else:
        raise PecosError(f"The extended chain has no gadget '{entry.name}'. Say where it goes, with before or after.")


@contextmanager
def _blaming(source: str) -> Iterator[None]:
    try:
        yield
    except PecosError as error:
        raise PecosError(f"{source}: {error}") from error.__cause__
