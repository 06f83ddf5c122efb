"""Laboratory scanners' own files. No maker publishes its format: see docs/scanners.md."""
