"""The controller's interface: from a Measurement to each region's readings, and back."""
