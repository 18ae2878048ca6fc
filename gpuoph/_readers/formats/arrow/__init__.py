"""Arrow's files, and what Parquet shares with them."""
