"""pandapower: its JSON files, and its networks in memory."""
