"""Where a scanner's crystals are. Vectors are component first: (xyz, ...)."""
