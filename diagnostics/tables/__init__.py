"""Tables for a paper: estimates side by side, and descriptive statistics."""
