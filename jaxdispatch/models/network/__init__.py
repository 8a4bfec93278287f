"""The AC network: its equations, and its power flow on a device and on the host."""
