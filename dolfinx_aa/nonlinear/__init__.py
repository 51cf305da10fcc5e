"""The solve. Start at `driver.drive`, and the table in `transitions`."""
