"""Dask's TLS settings. A fault in them is an `InputError`, since no retry mends it."""

import os
import ssl
from collections.abc import Callable

from distributed import Security
from distributed.comm.core import FatalCommClosedError

from sgdlm.errors import InputError

SETTINGS = "Dask's settings, in DASK_ variables and the file that DASK_CONFIG names"


def temporary_security() -> Security:
    """Make a key for one cluster."""
    return _loaded(Security.temporary)


def check_certificates(address: str) -> None:
    """Load the certificates that Dask's settings name, and check that they suit the scheduler's address."""
    security = _loaded(Security)
    encrypted = address.startswith(("tls://", "wss://"))
    if (encrypted or security.require_encryption) and not (security.tls_ca_file and security.tls_client_cert):
        raise InputError(
            f"cannot join the scheduler at {address}: Dask has no TLS certificate. "
            f"Give distributed.comm.tls.ca-file and client.cert in {SETTINGS}."
        )
    if security.require_encryption and not encrypted:
        raise InputError(
            f"cannot join the scheduler at {address}: Dask's settings require TLS. "
            "Begin the address with tls://."
        )


def is_refusal(error: BaseException) -> bool:
    """Tell whether one side refused the TLS handshake. A peer that vanished during it may yet come back."""
    if error.__cause__:
        return is_refusal(error.__cause__)
    vanished = isinstance(error, ssl.SSLEOFError | ssl.SSLZeroReturnError | ssl.SSLSyscallError)
    return isinstance(error, ssl.SSLError | FatalCommClosedError) and not vanished


def _loaded(make: Callable[[], Security]) -> Security:
    security = None
    try:
        security = make()
        security.get_connection_args("client")  # Reads the files.
    except (OSError, TypeError, ValueError) as error:
        # OpenSSL does not say which file it was reading.
        files = _files(security) if security else ""
        raise InputError(f"cannot set up TLS{files}: {error}. Check {SETTINGS}.") from error
    return security


def _files(security: Security) -> str:
    settings = (security.tls_ca_file, security.tls_client_cert, security.tls_client_key)
    # A setting may hold the key itself, which must not reach a log.
    paths = [str(each) for each in settings if each and "\n" not in str(each) and "-----" not in str(each)]
    names = [path + " (no such file)" * (not os.path.isfile(path)) for path in paths]  # noqa: PTH113
    return f" with {', '.join(names)}" if names else ""
