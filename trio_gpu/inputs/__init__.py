"""From what a user gave to the runs of a scan, each read as blocks of rows."""
