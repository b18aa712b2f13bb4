"""The built-in gadgets, each a file, or a package with its private parts."""

__all__: list[str] = []
