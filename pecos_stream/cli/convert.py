"""`pecos-stream convert`."""


def convert() -> None:
    """Write a raw file as MRD."""
    raise NotImplementedError
