"""`pecos-stream watch`."""

from contextlib import closing, suppress
from pathlib import Path
from time import monotonic
from typing import Annotated

import typer

from ...errors import PecosError

_CONNECT_S = 10.0


def watch(
    endpoint: Annotated[str, typer.Argument(help="Where the server publishes, such as tcp://127.0.0.1:9004.")],
    output: Annotated[
        Path | None, typer.Option("-o", "--output", metavar="FILE.png", help="Keep the newest image in this file.")
    ] = None,
    keys: Annotated[Path | None, typer.Option(metavar="DIR", help="The client's folder of CURVE keys.")] = None,
    once: Annotated[bool, typer.Option("--once", help="Show the present state and image, and exit.")] = False,
) -> None:
    """Follow a server's live feed: the state of its scans, and the newest image."""
    from rich.console import Console
    from rich.live import Live

    from ...serve.live import follow
    from .view import describe, render, save_png

    if output and output.suffix.lower() != ".png":
        raise PecosError(f"watch writes a picture: name a .png file, not {output.name}.")
    console, start = Console(), monotonic()
    saved, told = None, [""]
    with suppress(KeyboardInterrupt), closing(follow(endpoint, keys)) as views, Live(auto_refresh=False) as live:
        for view in views:
            if once and not (view.connected and view.current):
                if monotonic() > start + _CONNECT_S:
                    raise PecosError(f"Nothing is published at {endpoint}. Start `pecos-stream serve --publish` there.")
                continue
            if output and view.pixels is not None and view.pixels is not saved:
                save_png(output, view)
                saved = view.pixels
            if console.is_terminal:
                live.update(render(view, endpoint, console.width, console.height), refresh=True)
            else:
                lines = describe(view, endpoint)
                for line in lines:
                    if line not in told:
                        print(line, flush=True)
                told = lines
            if once:
                return
