"""The panel VAR with market and leader effects."""
