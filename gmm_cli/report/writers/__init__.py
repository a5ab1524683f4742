"""A module per format. Each turns neutral tables into text or bytes and decides no content."""
