"""One spec in, one result out."""
