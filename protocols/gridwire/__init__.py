"""Codecs for power-system protocols and files: bytes to values and back, with no sockets."""
