"""From bytes to samples: plain PCM by our own code, and the rest by libsndfile or FFmpeg."""
