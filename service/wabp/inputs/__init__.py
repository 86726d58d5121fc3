"""Live measurements from sockets."""
