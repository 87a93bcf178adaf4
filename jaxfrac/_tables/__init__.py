"""Reading tables of measurements. Where a file could mean two things, the reader asks."""
