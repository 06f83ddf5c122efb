"""Approximate inverses of the majorant's matrix A(x). ``choice`` picks one for a run."""
