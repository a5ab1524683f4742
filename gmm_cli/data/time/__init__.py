"""Dates and periods: their spellings, calendars and steps."""
