"""From tables to hits, events or vertices: a module for each program that writes them."""
