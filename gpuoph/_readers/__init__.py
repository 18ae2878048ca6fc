"""Users' data, in memory or in files, as batches of rows."""
