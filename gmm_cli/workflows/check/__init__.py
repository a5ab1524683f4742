"""`gmm check`: new results against stored ones."""
