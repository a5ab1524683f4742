"""Dynamic panels: each variable is a periods × entities array, each period an equation."""
