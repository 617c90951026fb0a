"""The simulation studies behind `calibration.py`."""
