"""The settings of a Siemens scan. They hold the patient's name, so no message quotes them."""

import re
from typing import Any


class Protocol:
    """Looks values up by a dotted path, such as `MeasYaps.sKSpace.lBaseResolution`. Any of them may be absent."""

    def __init__(self, sections: dict[str, Any]) -> None:
        self._sections = sections  # as `twixtools` parses them

    def _find(self, path: str) -> Any:
        value: Any = self._sections
        for key in path.split("."):
            if isinstance(value, list):
                value = value[int(key)] if key.isdigit() and int(key) < len(value) else None
            else:
                value = value.get(key) if isinstance(value, dict) else None
        return value

    def text(self, path: str) -> str:
        """A string, or an empty one."""
        value = self._find(path)
        return (
            f"{value:.0f}" if isinstance(value, float) else str(value).strip() if isinstance(value, str | int) else ""
        )

    def number(self, path: str, default: float = 0.0) -> float:
        """A number. The protocol leaves zeros out."""
        value = self._find(path)
        if isinstance(value, str) and re.fullmatch(r"0x[0-9a-fA-F]+", value):
            return int(value, 16)
        return float(value) if isinstance(value, int | float) and 0 < abs(value) < 1e12 else default
