"""From texts and tokens to sets of 64-bit ids."""
