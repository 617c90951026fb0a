"""One program per topic. Each uses only what a release made public."""
