"""The nouns: sets, schemes, plans, seeds, text rules and weights."""
