"""Studies. Each module lists its own, ``(size, Report) -> None``, in ``STUDIES``."""
