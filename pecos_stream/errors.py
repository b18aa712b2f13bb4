"""The errors that reach a user as one line, without a traceback."""


class PecosError(Exception):
    """Bad input or settings. The message names the cause and the cure."""


class Cancelled(Exception):
    """Nobody waits for the result any more."""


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
