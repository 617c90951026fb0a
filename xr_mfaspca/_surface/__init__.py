"""The top layer: the accessors, the plots and the command line."""
