"""The numerical integration of the swing equations."""
