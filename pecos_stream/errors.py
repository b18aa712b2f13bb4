"""The errors that reach a user as one line, without a traceback."""

from collections.abc import Iterator
from contextlib import contextmanager

# How Python's threads, the dynamic loader, the system and finufft say that memory has run out.
_NO_MEMORY = ("can't start new thread", "failed to map segment", "Cannot allocate memory", "malloc fail", "bad_alloc")


class PecosError(Exception):
    """Bad input or settings. The message names the cause and the cure."""


class Cancelled(Exception):
    """Nobody waits for the result any more."""


@contextmanager
def plain_memory_errors() -> Iterator[None]:
    """Raise `MemoryError` for the other errors that mean the same, so that none is taken for a fault in the code."""
    try:
        yield
    except (RuntimeError, ImportError, OSError) as error:
        if any(words in str(error) for words in _NO_MEMORY):
            raise MemoryError(str(error)) from error
        raise


def blame(error: BaseException, gadget: str) -> None:
    """Record which gadget an unexpected error came from. The first one to see it is the one that raised it."""
    if not hasattr(error, "pecos_gadget"):
        error.pecos_gadget = gadget  # type: ignore[attr-defined]
        if gadget:
            error.add_note(f"Raised in gadget '{gadget}'.")


def crash_text(error: BaseException) -> str:
    """An unexpected error in one line, with the gadget that raised it."""
    gadget = getattr(error, "pecos_gadget", "")
    return f"Internal error: {type(error).__name__}: {error}" + (f" (in gadget '{gadget}')" if gadget else "")


def printable(text: str) -> str:
    """Text that may quote a file or a peer, with spaces for whatever could steer a terminal or forge a log line."""
    return "".join(letter if letter.isprintable() else " " for letter in text)
