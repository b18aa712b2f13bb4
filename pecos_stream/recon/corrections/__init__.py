"""What is mended in the samples before the solver sees them."""
