"""Anderson acceleration and the sparse factor, on arrays. Nothing here knows DOLFINx."""
