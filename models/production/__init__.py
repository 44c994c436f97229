"""Production functions with R&D and spillovers (Griffith, Harrison and Van Reenen)."""
