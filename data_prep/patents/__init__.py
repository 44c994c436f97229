"""Patent readers, their database, truncation and the patent simulator."""
