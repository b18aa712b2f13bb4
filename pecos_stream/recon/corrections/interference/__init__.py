"""The room's signals, told from the subject's.

An echo is strong only near the centre of k-space, and interference does not care where the gradients are. So each fit
here weighs a sample by the inverse of the power around it, and learns where the subject is silent.
"""
