"""One matrix on many hosts. Blocks of rows stay with Dask's workers, and each product is a map and a sum."""
