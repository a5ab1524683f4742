"""What a run reads and writes, and how it writes safely."""
