"""The simulated power system: devices, the grid with its frequency responses, and meters."""
