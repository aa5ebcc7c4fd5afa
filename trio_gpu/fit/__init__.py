"""From events to vertices."""
