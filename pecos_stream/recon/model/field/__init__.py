"""Off-resonance and non-linear gradients in the model.

Where time grows with k at a steady `pace`, a field moves pixels, as non-linear gradients do: that is `warping`. The
rest of it is applied by `gridding` in time, or by `convolutions` where those are quicker.
"""
