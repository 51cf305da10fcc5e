"""Anderson acceleration on distributed arrays. Nothing here knows DOLFINx or PETSc."""
