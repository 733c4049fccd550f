"""Studies of the weights that are learnt from the responses."""
