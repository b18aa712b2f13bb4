"""`pecos-stream chains`."""

from pathlib import Path
from typing import Annotated

import typer

from ..errors import PecosError, printable
from .display import SetOption, parse_settings


def chains(
    chain: Annotated[str | None, typer.Argument(metavar="[NAME_OR_FILE]", help="The chain to check and print.")] = None,
    folders: Annotated[
        list[Path] | None, typer.Option("--chains", metavar="DIR", help="A folder of your own chain files.")
    ] = None,
    settings: SetOption = None,
) -> None:
    """List the chains, or check one and print it as a chain file."""
    from ..chain import Catalog

    catalog = Catalog(folders or ())
    if chain is not None:
        # TOML's writer escapes only ASCII's control characters, and a terminal obeys others too.
        text = catalog.load(chain, parse_settings(settings)).text
        print("".join(c if c.isprintable() or c in "\n\t" else f"\\U{ord(c):08x}" for c in text), end="")
        return
    if settings:
        raise PecosError("--set needs a chain to change. Name one, as in: pecos-stream chains default --set ...")
    width = max(map(len, catalog.names()), default=0)
    for name in catalog.names():
        print(printable(f"{name:{width}}  {catalog.named(name).description}".rstrip()))
