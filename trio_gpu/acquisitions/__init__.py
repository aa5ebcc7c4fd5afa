"""A scan that arrives in batches, as it is kept on disk. docs/acquisitions.md has the format."""
