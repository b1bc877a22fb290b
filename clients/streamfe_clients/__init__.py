"""The WebSocket client, the microphone, recognisers and the command line."""
