"""Finding similar rows: the index, and exact pairs and duplicates."""
