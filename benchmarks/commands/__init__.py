"""What `compare`, `study`, `scaling`, `history` and `regressions` do."""
