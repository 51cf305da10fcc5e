"""The one iteration that all interfaces share. `loop` has it on one screen."""
