"""Dask-backed volumes, solved in overlapping slabs. Dask is imported only when one is given."""
