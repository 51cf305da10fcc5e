"""The tests that an answer must pass, and what they measure."""
