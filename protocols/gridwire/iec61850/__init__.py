"""IEC 61850 on the wire: Sampled Values (9-2LE, IEC 61869-9), GOOSE, and the SCL files that describe them."""
