"""Tables, documents and plots, all rendered from the result."""
