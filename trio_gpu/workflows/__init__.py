"""Files to files, campaigns and the client."""
