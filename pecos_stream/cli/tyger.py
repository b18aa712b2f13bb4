"""`pecos-stream tyger`."""


def tyger() -> None:
    """Stand in for MaRGE's Tyger."""
    raise NotImplementedError
