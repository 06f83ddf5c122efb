"""Tuning that knows nothing of the operator: what `tune` and `invert` share."""
