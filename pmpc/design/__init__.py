"""What is worked out before a run, from the believed grid and equipment."""
