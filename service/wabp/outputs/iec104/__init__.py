"""The IEC 60870-5-104 outstation. Only `outstation` needs the iec104 extra."""
