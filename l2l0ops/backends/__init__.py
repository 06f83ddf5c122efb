"""Where a run's vectors live, and what does their arithmetic. See ``objective.backend``."""
