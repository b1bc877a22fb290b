"""From a frame of samples to its static features."""
