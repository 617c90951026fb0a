"""The permutation engine, and the statistics that run on it."""
