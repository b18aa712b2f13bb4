"""`pecos-stream fieldmap`."""


def fieldmap() -> None:
    """Measure the field."""
    raise NotImplementedError
