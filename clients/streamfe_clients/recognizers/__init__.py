"""Speech recognisers that are given features, never audio, and the utterances that they hear."""

from streamfe_clients.recognizers.transcriber import Recognizer, Transcriber, Utterance

__all__ = ["Recognizer", "Transcriber", "Utterance"]
