"""A scanner's response, from its own singles. docs/calibration.md has the method."""
