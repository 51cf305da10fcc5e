"""Which preconditioner, and when to rebuild it. `rules` decides; `selector` keeps the record."""
