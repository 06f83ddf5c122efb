"""Exact bounds on the iterates: what users give, and the step that keeps to it."""
