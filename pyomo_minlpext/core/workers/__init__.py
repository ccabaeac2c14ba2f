"""Runs tasks on local processes, any executor, or Dask. A lost task is reported, so the caller can do it itself."""
