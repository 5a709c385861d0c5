"""What sweeps, sizings and gap studies run on: processes or Dask, and a store to resume from."""
