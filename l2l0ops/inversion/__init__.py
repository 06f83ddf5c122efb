"""A user's own operator as a problem, for `invert`."""
