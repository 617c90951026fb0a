"""The saved format: its names, writing it, reading it back, and views of it."""
