"""Decay kinematics, materials and the detector's response, on plain arrays."""
