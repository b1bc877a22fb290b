"""From samples to cleaner samples: echo, reverberation and noise."""
