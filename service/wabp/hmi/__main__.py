"""The HMI's process. The service starts it, with the listening socket's descriptor as its argument."""

import sys

sys.stdin.buffer.read()
