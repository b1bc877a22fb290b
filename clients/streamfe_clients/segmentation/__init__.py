"""What `streamfe segment` does: find when each utterance is, and write or draw the times."""
