"""From files as they are published to one table: keep, aggregate and join."""
