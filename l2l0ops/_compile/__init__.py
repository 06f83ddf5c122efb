"""The plumbing of the compilers: the only place that touches the private parts of Numba."""
