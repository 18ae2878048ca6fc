"""Opening, decompressing and decoding files, and outputs that appear whole."""
