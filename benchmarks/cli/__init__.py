"""The command line: its arguments, and the command that each one starts."""
