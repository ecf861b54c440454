"""Finds the server and the token for a command that makes calls."""

import fcntl
import os
import socket
import sys
from contextlib import suppress
from dataclasses import dataclass
from getpass import getpass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from identity import errors
from identity.cli import sessions
from identity.cli.env_file import misspellings
from identity.cli.files import expanded, read_input
from identity.cli.typed import only_id, trimmed
from identity.server.primitives.networks import host_and_port, is_loopback
from identity.server.primitives.startup import StartupError

if TYPE_CHECKING:
    from identity.client import Client, Workload

DEFAULT_ADDRESS = "127.0.0.1:50051"
CONNECT_SECONDS = 3
_WORKLOAD_FILE, _ACCOUNT = "IDENTITY_WORKLOAD_TOKEN_FILE", "IDENTITY_SERVICE_ACCOUNT_ID"
_TOKEN_VARIABLES = {"IDENTITY_TOKEN", "IDENTITY_TOKEN_FILE", _WORKLOAD_FILE, _ACCOUNT}


def _option(variable: str, metavar: str | None, text: str, *flag: str) -> object:
    return typer.Option(*flag, envvar=variable, metavar=metavar, help=text, show_default=False)


@dataclass(frozen=True)
class Reach:
    """How to reach the server. The fields are options of every command that makes calls."""

    address: Annotated[str, _option("IDENTITY_ADDRESS", "HOST:PORT", "The server's gRPC address.")] = ""
    token_file: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="Holds your token; - is standard input.", show_default=False),
    ] = None
    workload_token_file: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="Holds a pod's or a CI job's token.", show_default=False),
    ] = None
    service_account_id: Annotated[
        str | None,
        typer.Option(metavar="ID", help="The account that the workload acts as.", show_default=False),
    ] = None
    data_dir: Annotated[
        str, _option("IDENTITY_DATA_DIR", "D", "A local server's folder, for its address and its token.")
    ] = ""
    tls: Annotated[bool, _option("IDENTITY_TLS", None, "Use TLS on loopback too.", "--tls")] = False
    allow_plaintext: Annotated[
        bool, _option("IDENTITY_ALLOW_PLAINTEXT", None, "Use no TLS beyond loopback.", "--allow-plaintext")
    ] = False
    ca_file: Annotated[str, _option("IDENTITY_CA_FILE", "PEM", "The CAs to trust. Turns on TLS.")] = ""
    client_cert_file: Annotated[
        str, _option("IDENTITY_CLIENT_CERT_FILE", "PEM", "Your certificate, for mutual TLS.")
    ] = ""
    client_key_file: Annotated[str, _option("IDENTITY_CLIENT_KEY_FILE", "PEM", "Your certificate's key.")] = (
        ""
    )

    @property
    def folder(self) -> Path:
        return expanded(trimmed(self.data_dir) or ".identity")

    @property
    def own_address(self) -> str:
        """The address of the server that is running from the data folder, or empty."""
        with suppress(OSError), (self.folder / "address").open() as file:
            try:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
            except BlockingIOError:
                return file.read().strip()
        return ""

    @property
    def target(self) -> str:
        return trimmed(self.address) or self.own_address or DEFAULT_ADDRESS

    @property
    def server(self) -> str:
        """What a session is kept under. It includes the scheme, so one from TLS is never sent without."""
        return f"{'grpcs' if self.uses_tls(self._host_and_port()[0]) else 'grpc'}://{self.target.lower()}"

    @property
    def names_a_token(self) -> bool:
        return self._has_token_option or bool(_TOKEN_VARIABLES & os.environ.keys())

    @property
    def _has_token_option(self) -> bool:
        return (self.token_file, self.workload_token_file, self.service_account_id) != (None, None, None)

    @property
    def uses_workload(self) -> bool:
        if self._has_token_option:
            return self.token_file is None
        return self.names_a_token and not {"IDENTITY_TOKEN", "IDENTITY_TOKEN_FILE"} & os.environ.keys()

    @property
    def uses_session(self) -> bool:
        return not self.names_a_token and sessions.exists(self.server)

    @property
    def is_operator(self) -> bool:
        """Whether the operator's token in the data folder is used, for want of any other."""
        return not self.names_a_token and not self.uses_session

    def workload(self) -> "Workload":
        from identity.client import Workload

        file, account = self.workload_token_file, self.service_account_id
        file = os.environ.get(_WORKLOAD_FILE, "") if file is None else file
        account = os.environ.get(_ACCOUNT, "") if account is None else account
        _given(f"--workload-token-file or {_WORKLOAD_FILE}", file)
        try:
            account_id = only_id(_given(f"--service-account-id or {_ACCOUNT}", account))
        except typer.BadParameter as error:
            raise typer.BadParameter(error.message, param_hint="--service-account-id") from None
        return Workload(expanded(file), account_id)

    def token(self) -> "str | Workload":
        """Returns the token to call with.

        An empty option or variable is an error: a script that lost its token must not go on as the operator.
        """
        if self.token_file is not None:
            return _token_in("--token-file", self.token_file)
        if self.uses_workload:
            return self.workload()
        if "IDENTITY_TOKEN" in os.environ:
            return _given("IDENTITY_TOKEN", os.environ["IDENTITY_TOKEN"])
        if (name := "IDENTITY_TOKEN_FILE") in os.environ:
            return _token_in(name, os.environ[name])
        for warning in misspellings(_TOKEN_VARIABLES):
            raise errors.Unauthenticated("AUTH_REQUIRED", warning)
        if session := sessions.load(self.server):
            return session.secret
        if not self.own_address and not trimmed(self.address):
            raise errors.Unavailable(
                "UNAVAILABLE",
                f"no server runs from {str(self.folder)!r}, and no token was given."
                " Start `identity serve`, name its --data-dir, run `identity login`,"
                " or give --token-file or IDENTITY_TOKEN",
            )
        if self.target != self.own_address:
            raise errors.Unauthenticated(
                "AUTH_REQUIRED",
                f"no token was given, and that of {str(self.folder)!r} goes only to its own server"
                f" ({self.own_address or 'none runs'})."
                " Give --token-file or IDENTITY_TOKEN, or run `identity login`",
            )
        return read_secret(str(self.folder / "operator.token"), "Token")

    def _host_and_port(self) -> tuple[str, int]:
        if (found := host_and_port(self.target)) is None:
            raise typer.BadParameter(f"--address must be HOST:PORT, such as {DEFAULT_ADDRESS}")
        return found

    def client(self, timeout: float, *, anonymous: bool = False) -> "Client":
        from identity.client import Client, Tls

        (host, port), token = self._host_and_port(), None if anonymous else self.token()
        files = (self.ca_file, self.client_cert_file, self.client_key_file or self.client_cert_file)
        tls = Tls(*(expanded(each) if each else None for each in files)) if self.uses_tls(host) else None
        try:
            # The client would wait out its whole deadline for a server to appear.
            socket.create_connection((host, port), CONNECT_SECONDS).close()
        except (OSError, UnicodeError) as error:
            cause = getattr(error, "strerror", None) or error
            raise errors.Unavailable("UNAVAILABLE", f"no server answers at {self.target}: {cause}") from None
        try:
            return Client(self.target, token, tls=tls, timeout=timeout)
        except (OSError, ValueError) as error:
            raise StartupError(f"cannot read a TLS file: {error}") from None

    def tls_fault(self) -> str:
        """Returns why a TLS handshake with the server fails, or "". gRPC does not tell."""
        import ssl

        host, port = self._host_and_port()
        if not self.uses_tls(host):
            return ""
        try:
            context = ssl.create_default_context(cadata=read_input(self.ca_file) if self.ca_file else None)
            context.verify_flags &= ~ssl.VERIFY_X509_STRICT  # gRPC is not strict either.
            context.set_alpn_protocols(["h2"])
            if self.client_cert_file:
                key_file = self.client_key_file or self.client_cert_file
                context.load_cert_chain(expanded(self.client_cert_file), expanded(key_file), password="")
            with (
                socket.create_connection((host, port), CONNECT_SECONDS) as plain,
                context.wrap_socket(plain, server_hostname=host) as secure,
            ):
                # A server refuses a client's certificate only after the handshake has ended here.
                return "" if secure.recv(1) else "the server hung up, and may need --client-cert-file"
        except ssl.SSLError as error:
            return str(getattr(error, "verify_message", "") or error.reason or error)
        except (OSError, ValueError):
            return ""

    def uses_tls(self, host: str) -> bool:
        may_be_plain = is_loopback(host) or self.allow_plaintext
        return bool(self.tls or self.ca_file or self.client_cert_file) or not may_be_plain


def _given(source: str, text: str) -> str:
    if not trimmed(text):
        raise errors.Unauthenticated("AUTH_REQUIRED", f"auth required: {source} is empty")
    return text


def _token_in(source: str, file: str) -> str:
    return _given(source, read_secret(_given(source, file), "Token", source))


def read_secret(file: str, what: str, named_by: str = "") -> str:
    """Reads a secret from a file, or from standard input for `-`. A terminal does not echo it."""
    try:
        return getpass(f"{what}: ") if file == "-" and sys.stdin.isatty() else read_input(file)
    except (OSError, ValueError) as error:
        # The file's name is left out, because people often pass the secret itself by mistake.
        cause = getattr(error, "strerror", error)
        source = f" ({named_by})" if named_by else ""
        raise StartupError(f"cannot read the {what.lower()}'s file{source}: {cause}") from None
