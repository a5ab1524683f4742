"""The data that Stata would hold, as expressions in the columns of a file."""
