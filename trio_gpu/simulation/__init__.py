"""Simulated three-photon events."""

from .monte_carlo import simulate, simulate_chunks
from .sources import ActivityMap, Cylinder, HotRods, Point, Sphere
from .triples import Kind

__all__ = ["ActivityMap", "Cylinder", "HotRods", "Kind", "Point", "Sphere", "simulate", "simulate_chunks"]
