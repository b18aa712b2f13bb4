"""B0 maps: measured from echoes, and as polynomials."""
