"""`trio doctor`: which backends this machine has, whether they agree, and how fast they are."""
