"""A finished fit's errors of any kind, and combinations and tests of its parameters."""
