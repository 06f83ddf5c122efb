"""NumPy vectors with compiled loops, and stock terms fused into one pass over the image."""
