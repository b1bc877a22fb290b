"""Speech recognisers on a front end's features or audio, and the utterances that they hear."""

from streamfe_clients.recognizers.transcriber import Recognizer, Transcriber, Utterance
from streamfe_clients.recognizers.words import Word

__all__ = ["Recognizer", "Transcriber", "Utterance", "Word"]
