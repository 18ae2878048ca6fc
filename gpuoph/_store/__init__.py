"""Our own versioned formats, to and from plain arrays. docs/formats.md describes them."""
