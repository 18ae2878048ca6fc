"""The public hashers and functions: arguments in, one call down."""
