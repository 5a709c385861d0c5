"""The assessment of a run: its record, the audit of the theorem, and the verdict."""
