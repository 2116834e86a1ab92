"""Checks a server's certificate."""

import ssl
from pathlib import Path


def tls_context(ca_file: Path | None = None) -> ssl.SSLContext:
    """A client's context that verifies the chain and the host name, by `ca_file` or else by the public authorities.

    From Python 3.13 on, an authority must also state its key usage. A lab's own often does not, so it is excused.
    """
    context = ssl.create_default_context(cafile=ca_file)
    if ca_file:
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    return context
