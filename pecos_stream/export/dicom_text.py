"""Header text turned into valid DICOM values. What cannot be made valid becomes empty."""

import re
import unicodedata
from datetime import date, time

from pydicom.uid import generate_uid


def line(text: str, limit: int = 64) -> str:
    """One value of at most `limit` bytes: a backslash would start another, and control characters are forbidden."""
    text = "".join(" " if char == "\\" or unicodedata.category(char).startswith("C") else char for char in text[:256])
    return text.strip().encode()[:limit].decode(errors="ignore")


def person(text: str) -> str:
    """A name of at most three groups (letters, ideographs, sounds), each of at most five components."""
    groups = ("^".join(line(group, 63).split("^")[:5]) for group in text[:256].split("=")[:3])
    name = line("=".join(groups).rstrip("="), 63)
    return name if not name or "^" in name or "=" in name else f"{name}^"


def day(text: str) -> str:
    """YYYYMMDD, from ISO 8601 with or without dashes."""
    try:
        return date.fromisoformat(text[:10]).strftime("%Y%m%d") if text[:1] in ("1", "2") else ""
    except ValueError:
        return ""


def clock(text: str) -> str:
    """HHMMSS, from ISO 8601."""
    try:
        return time.fromisoformat(text).strftime("%H%M%S")
    except ValueError:
        return ""


def choice(text: str, *allowed: str) -> str:
    """One of the standard's terms."""
    return text.upper() if text.upper() in allowed else ""


def uid(text: str) -> str:
    """The header's own identifier if it is valid; a new one otherwise."""
    valid = len(text) <= 64 and re.fullmatch(r"[12](\.(0|[1-9][0-9]*)){2,}", text)
    return text if valid else generate_uid(None)


def decimal(value: float | None) -> str:
    """A decimal string, which has room for 16 characters."""
    return "" if value is None else f"{value + 0.0:.9g}"
