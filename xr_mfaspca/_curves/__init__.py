"""Which dimension is what, the argument `t`, and reading the values in chunks."""
