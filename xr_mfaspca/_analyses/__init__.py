"""A file per thing that users call."""
