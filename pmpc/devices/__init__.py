"""Inverters and their stores, for the plant and for the controller."""
