"""The one verdict on a run, which `run`, `sweep`, `size` and the audit all take."""
