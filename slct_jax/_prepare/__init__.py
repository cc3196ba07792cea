"""The host side of a reconstruction: from a capture to a problem, with every choice recorded."""
