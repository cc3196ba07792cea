"""Captures of known scenes. Nothing here is shared with the transport operators that it tests."""
