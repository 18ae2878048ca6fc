"""One pipeline for each question, whether its rows come from memory, from files or from a cluster's partition."""
