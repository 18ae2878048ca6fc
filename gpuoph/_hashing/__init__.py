"""The paper: hashers, shingling, signatures and features."""
