"""Translates a controller to C, and packs it for a vendor or a laboratory."""
