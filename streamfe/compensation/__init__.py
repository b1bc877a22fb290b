"""Undoing what a room and a microphone do to the features, and the model file behind it."""
