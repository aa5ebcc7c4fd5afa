"""Simulated three-photon events."""

from ..values.events import Kind
from .monte_carlo import simulate, simulate_chunks
from .sources import ActivityMap, Cylinder, HotRods, Point, Sphere

__all__ = ["ActivityMap", "Cylinder", "HotRods", "Kind", "Point", "Sphere", "simulate", "simulate_chunks"]
