"""R&D competition with hidden productivity (Finger, 2007)."""
