"""What a scan measures: the grid, the samples, their encoding, and the normal equations."""
