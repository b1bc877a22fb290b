"""Word error rates by method and environment."""
