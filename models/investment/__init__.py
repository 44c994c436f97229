"""Hall and Hayashi's dynamic factor model of returns, sales, capital and R&D."""
