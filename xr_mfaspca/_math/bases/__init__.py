"""The bases: one file each, and the pieces that they share."""
