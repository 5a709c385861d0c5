"""PyPSA: its exported files, and its networks in memory."""
