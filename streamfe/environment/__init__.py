"""What the microphone hears around the speech, and how to undo it."""
