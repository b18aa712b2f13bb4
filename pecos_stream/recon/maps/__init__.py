"""Phase, coil and field maps, from the data."""
