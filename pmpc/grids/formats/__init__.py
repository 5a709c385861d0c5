"""The readers of grid files, with a folder for each tool."""
