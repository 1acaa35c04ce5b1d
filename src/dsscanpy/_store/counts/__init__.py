"""Where the counts and the depth of an AnnData are, and which of its features are genes."""
