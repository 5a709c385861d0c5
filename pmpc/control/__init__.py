"""One region's step, on arrays: screen, filter, plan, guard. Start with `region.py`."""
