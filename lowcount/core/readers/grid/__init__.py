"""Where pixels and channels lie."""
