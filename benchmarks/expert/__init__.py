"""Newton as an expert would tune it: the search for its settings, and its timing."""
