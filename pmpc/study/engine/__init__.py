"""What sweeps, sizings and gap studies run on: processes or Dask, and a cache to resume from."""
