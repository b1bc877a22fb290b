"""What the plug-ins for Pipecat and LiveKit share. It imports neither framework."""
