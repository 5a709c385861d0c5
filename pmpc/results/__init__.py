"""Results as plain data, and their files."""
