"""Jobs that span specs and files: batches, checks, simulations."""
