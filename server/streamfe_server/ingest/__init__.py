"""The ways that audio comes in: one small adapter for each carrier."""
