"""A scan as a problem: the field and what lies outside it, resolution, materials, the start."""
