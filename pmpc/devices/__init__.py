"""Inverters and their storage, for the plant and for the controller."""
