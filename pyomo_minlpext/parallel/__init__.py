"""Tasks on local processes, any executor, or Dask. Whatever happens to a task, the caller can do it instead."""
