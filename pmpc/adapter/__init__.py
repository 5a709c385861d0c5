"""The edge of the controller: from a Measurement to each region's readings, and back."""
