"""What each frame holds: its level, the noise floor, speech, and the utterances that it makes."""
