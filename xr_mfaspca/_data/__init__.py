"""The bundled example data, and the downloading of the rest."""
