"""Stand-ins for instruments: each speaks the real wire protocol on loopback, so the real driver can read it."""
