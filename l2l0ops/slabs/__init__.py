"""Dask-backed volumes, solved in overlapping slabs. Dask is imported only when one is given.

Every job takes the same three steps:

1. One pass over the input checks it, takes its digest, and finds the object (`volume`).
2. Whatever all slabs must share is estimated once, on a sample (`restoration` for images, and
   `reconstruction` and `filtering` for scans).
3. Each slab is solved with some slices on either side, which are then dropped (`runner`).
   Where rays cross slices, all slabs make one solve instead (`cone`).
"""
