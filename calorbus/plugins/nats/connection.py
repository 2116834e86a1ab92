"""A connection to any one of a cluster's servers, for code that is not asynchronous."""

import asyncio
import contextlib
import random
import re
import ssl
import threading
from collections.abc import Awaitable, Callable
from typing import Any, TypeVar

from calorbus.api import RetryLater, UserError, import_extra
from calorbus.api.tls import tls_context
from calorbus.plugins.nats.settings import NatsSettings

T = TypeVar("T")
TIMEOUT_S = 5.0
_CONNECT_S = 2


class Connection:
    """It connects when it is first used, and again after any fault. Its own thread answers the server's pings."""

    def __init__(self, settings: NatsSettings) -> None:
        self._nats, self._settings = import_extra("nats", "nats"), settings
        self._options = _login(settings) | _tls(settings)
        self.client: Any = None
        self._complaint: Exception | None = None
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()

    def run(self, work: Callable[[Any], Awaitable[T]]) -> T:
        """Do some work with the JetStream context. A fault of the servers or the network raises `RetryLater`."""
        return asyncio.run_coroutine_threadsafe(self._run(work), self._loop).result()

    async def _run(self, work: Callable[[Any], Awaitable[T]]) -> T:
        if self.client is None or not self.client.is_connected:
            await self._connect()
        self._complaint = None
        try:
            return await work(self.client.jetstream(timeout=TIMEOUT_S))
        except (self._nats.errors.Error, OSError) as error:
            complaint = str(self._complaint or "")
            await self._disconnect()
            if "permissions violation" in complaint:
                raise UserError(f"The NATS server refuses this user ({complaint}). Allow it that subject.") from None
            reason = getattr(error, "description", None) or str(error) or "no answer in time"
            raise RetryLater(f"NATS JetStream is not available ({reason}). It is tried again.") from None

    async def _note(self, error: Exception) -> None:
        self._complaint = error

    async def _connect(self) -> None:
        await self._disconnect()
        faults: list[tuple[str, str | None, Exception]] = []
        for url in random.sample(self._settings.servers, len(self._settings.servers)):
            self.client, self._complaint = self._nats.NATS(), None
            try:
                once = {"allow_reconnect": False, "max_reconnect_attempts": 1, "reconnect_time_wait": 0}
                await self.client.connect(url, self._note, connect_timeout=_CONNECT_S, **once, **self._options)
                if self.client.is_connected:
                    return
                raise ConnectionResetError
            except (self._nats.errors.Error, OSError) as error:
                cause = self._complaint or error
                faults.append((url, self._fix_for(cause), cause))
                await self._disconnect()
        for url, fix, cause in sorted(faults, key=lambda fault: fault[0]):
            if fix:
                raise UserError(f"No connection to the NATS server {url} ({str(cause).strip()}). {fix}")
        # A server that turns a certificate down may hang up before its reason has been read.
        hung_up = any(isinstance(cause, ConnectionResetError | BrokenPipeError | ssl.SSLError) for *_, cause in faults)
        hint = " One hangs up; if it wants a certificate from this PC, check `cert_file` and `key_file`." * hung_up
        raise RetryLater(f"No NATS server answers at {', '.join(self._settings.servers)}.{hint}")

    def _fix_for(self, error: Exception) -> str | None:
        """What the user must change, unless the fault may pass by itself."""
        if isinstance(error, ssl.SSLCertVerificationError):
            return "Give its authority's certificate as `ca_file`, and use the host name that its certificate has."
        if isinstance(error, self._nats.errors.SecureConnWantedError):
            return "It offers no TLS. Switch that on in the server."
        if isinstance(error, ssl.SSLError) and re.search("CERTIFICATE|UNKNOWN_CA", str(error)):
            return "It wants a certificate that it trusts from this PC. Check `cert_file` and `key_file`."
        if "auth" in str(error).lower():
            return "Check `user` and `password`, `token` or `credentials`."
        return None

    async def _disconnect(self) -> None:
        client, self.client = self.client, None
        if client is not None:
            with contextlib.suppress(Exception):  # it is broken in some way already
                await asyncio.wait_for(client.close(), _CONNECT_S)

    def close(self) -> None:
        """Disconnect, and stop the thread of the event loop."""
        asyncio.run_coroutine_threadsafe(self._shut_down(), self._loop).result()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    async def _shut_down(self) -> None:
        await self._disconnect()
        tasks = asyncio.all_tasks() - {asyncio.current_task()}
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


def _login(settings: NatsSettings) -> dict[str, Any]:
    if path := settings.credentials:
        try:
            text = path.read_bytes()
        except OSError as error:
            raise UserError(f"{path} cannot be read ({error.strerror}). Correct `credentials`.") from None
        if b"BEGIN NATS USER JWT" not in text or b"BEGIN USER NKEY SEED" not in text:
            raise UserError(f"{path} is not a NATS credentials file. Make one with `nsc generate creds`.")
        return {"user_credentials": str(path)}
    if settings.password:
        return {"user": settings.user, "password": settings.password.reveal()}
    return {"token": settings.token.reveal()} if settings.token else {}


def _tls(settings: NatsSettings) -> dict[str, Any]:
    if not settings.ca_file and not settings.cert_file:
        return {}
    try:
        context = tls_context(settings.ca_file)
        if settings.cert_file:
            context.load_cert_chain(settings.cert_file, settings.key_file, password="")  # never ask on the terminal
    except OSError as error:
        files = " or ".join(str(path) for path in (settings.ca_file, settings.cert_file, settings.key_file) if path)
        raise UserError(f"{files} cannot be used for TLS ({error.strerror}). Give readable PEM files.") from None
    return {"tls": context}
