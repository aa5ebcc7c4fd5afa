"""From single hits to the photons of one decay."""
