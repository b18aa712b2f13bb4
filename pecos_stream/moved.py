"""Released names keep their import paths: a module that has moved can still be imported by its old name."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "chain.recipe": "chain.catalog.recipe",
    "consoles.files": "sources.opening",
    "consoles.layout": "sources.layout",
    "mrd.header_reader": "mrd.header.reader",
    "mrd.header_writer": "mrd.header.writer",
    "recon.grid": "recon.model.grid",
    "recon.kspace": "recon.model.kspace",
}
_NEW = {f"{__package__}.{old}": f"{__package__}.{new}" for old, new in MOVED.items()}


class Finder:
    """For `sys.meta_path`."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        """Only for an old name."""
        return ModuleSpec(name, self) if name in _NEW else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Python's own empty module will do."""

    def exec_module(self, module: ModuleType) -> None:
        """An import gives whatever stands under its name afterwards."""
        sys.modules[module.__name__] = import_module(_NEW[module.__name__])
