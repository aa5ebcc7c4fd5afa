"""The values that pass from stage to stage. They know nothing of the layers above."""
