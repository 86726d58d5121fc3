"""The HMI's process. The service starts it, with the listening socket's descriptor as its argument."""

import os
import signal
import sys

if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the service
    os.nice(10)  # before the imports, which take a while

    from wabp.hmi.process import run

    run(int(sys.argv[1]), sys.stdin.buffer)
