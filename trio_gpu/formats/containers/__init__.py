"""From bytes to tables of named columns: a module for each kind of file."""
