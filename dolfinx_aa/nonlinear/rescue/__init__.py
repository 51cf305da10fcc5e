"""What the strategies of ``rescue=True`` share."""
