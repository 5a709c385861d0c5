"""What every layer uses: array types, errors, limits, checked settings, progress."""
