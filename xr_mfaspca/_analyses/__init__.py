"""A file per thing that users call, and the steps that those share."""
