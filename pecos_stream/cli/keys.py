"""`pecos-stream keys`."""

from pathlib import Path
from typing import Annotated

import typer


def keys(folder: Annotated[Path, typer.Argument(help="Where to make the folders server and client.")]) -> None:
    """Make CURVE keys for the ZeroMQ link and the live view."""
    from ..serve.zmq.keys import make_keys
    from .display import say

    make_keys(folder)
    say(f"Start the server with --keys {folder / 'server'}. Copy {folder / 'client'} to the console, for its --keys.")
