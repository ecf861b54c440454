"""Every setting of the server, read from the environment."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, Field, ValidationError, model_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

from identity.saved_text import unquoted
from identity.server.primitives import urls
from identity.server.primitives.networks import canonical_networks, host_and_port, is_loopback
from identity.server.primitives.startup import StartupError

_PREFIX = "IDENTITY_"


def _address(text: str) -> str:
    if not host_and_port(text):
        raise ValueError("must be HOST:PORT, such as 127.0.0.1:50051 or [::1]:50051, with a port up to 65535")
    return text


def _slug(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9-]{2,40}", text):
        raise ValueError("must be 2 to 40 ASCII letters, digits and hyphens")
    return text.lower()


def _key(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_-]{0,39}", text):
        raise ValueError("must be 1 to 40 ASCII letters, digits, hyphens and underscores")
    return text.lower()


def _table_list(text: str) -> str:
    names = re.findall(r"[^\s,]+", text.lower())
    if not all(re.fullmatch(r"[a-z_][a-z0-9_]{0,62}", name) for name in names):
        raise ValueError("must be tables' names, with no schema, split by commas")
    return ",".join(names)


def _alembic_project(path: Path) -> Path:
    if not (_folder(path) / "env.py").is_file():
        raise ValueError("must be the folder of an Alembic project, with its env.py")
    return _folder(path).absolute()


def _network_list(text: str) -> str:
    try:
        return ",".join(canonical_networks([text]))
    except ValueError:
        raise ValueError("must be addresses or networks, such as 10.0.0.0/8, split by commas") from None


def _origin_list(text: str) -> str:
    """Returns the origins as a browser writes them: in lower case, with no default port and no slash."""
    origins = [each.rstrip("/") for each in re.findall(r"[^\s,]+", text.lower())]
    origin = r"\*|[a-z][a-z0-9+.-]*://(\[[0-9a-f:]+\]|[a-z0-9._-]+)(:[0-9]{1,5})?"
    if not all(re.fullmatch(origin, each) for each in origins):
        raise ValueError("must be origins with no path, such as https://app.example.com, split by commas")
    return ",".join(re.sub(r"^(http://.*):80$|^(https://.*):443$", r"\1\2", each) for each in origins)


def _folder(path: Path) -> Path:
    try:
        return path.expanduser()
    except RuntimeError:
        raise ValueError("starts with a ~ that names no known home folder") from None


_PostgresUrl = Annotated[str, AfterValidator(urls.postgres_url)]
_RedisUrl = Annotated[str, AfterValidator(urls.redis_url)]
_Address = Annotated[str, AfterValidator(_address)]
_NetworkList = Annotated[str, AfterValidator(_network_list)]
_ANY_CASE = BeforeValidator(lambda value: str(value).lower())


class Settings(BaseSettings):
    """The settings. A field's environment variable is its alias, or else IDENTITY_ and the field's name."""

    model_config = SettingsConfigDict(
        env_prefix=_PREFIX, validate_by_name=True, frozen=True, hide_input_in_errors=True
    )

    database_url: _PostgresUrl | None = Field(
        default=None,
        validation_alias="DATABASE_URL",
        repr=False,
        description="Postgres, as the serving role koder_app. Unset, serve runs its own stores.",
    )
    admin_database_url: _PostgresUrl | None = Field(
        default=None,
        validation_alias="ADMIN_DATABASE_URL",
        repr=False,
        description="The same database as koder_admin, for cross-tenant transactions and background jobs.",
    )
    owner_database_url: _PostgresUrl | None = Field(
        default=None,
        repr=False,
        description="The same database as koder_owner, for migrations. When set, serve migrates at start.",
    )
    provisioner_database_url: _PostgresUrl | None = Field(
        default=None,
        validation_alias="PROVISIONER_DATABASE_URL",
        repr=False,
        description="The database for tenants' schemas, as koder_provisioner. Only tenant spaces need it.",
    )
    owner_password: str | None = Field(
        default=None,
        repr=False,
        description="The password that bootstrap gives koder_owner. By default, generated.",
    )
    app_password: str | None = Field(
        default=None,
        repr=False,
        description="The password that bootstrap gives koder_app. By default, generated.",
    )
    admin_password: str | None = Field(
        default=None,
        repr=False,
        description="The password that bootstrap gives koder_admin. By default, generated.",
    )
    provisioner_password: str | None = Field(
        default=None,
        repr=False,
        description="The password that bootstrap gives koder_provisioner. By default, generated.",
    )
    redis_url: _RedisUrl | None = Field(
        default=None,
        validation_alias="REDIS_URL",
        repr=False,
        description="Redis, for the shared cache and its invalidation. Read only when DATABASE_URL is set.",
    )
    admin_tenant_slug: Annotated[str, AfterValidator(_slug)] = Field(
        default="admin",
        validation_alias="ADMIN_TENANT_SLUG",
        description="The slug that the system org gets when the first operator is made.",
    )
    data_dir: Annotated[Path, AfterValidator(_folder)] = Field(
        default=Path(".identity"),
        description="The folder for the embedded stores, the roles' passwords and the operator's token.",
    )
    listen: _Address = Field(
        default="127.0.0.1:50051", description="The gRPC address. Port 0 picks a free port."
    )
    http_listen: _Address = Field(
        default="127.0.0.1:8080", description="The HTTP address. Port 0 picks a free port."
    )
    http_idle_seconds: float = Field(
        default=30,
        ge=1,
        le=7200,
        description="How long an HTTP connection may wait for a request. Set it above a load balancer's.",
    )
    http_api: bool | None = Field(
        default=None,
        description="Whether the HTTP port serves the API. By default, only on loopback, with no trusted "
        "proxy, public issuer or client CA.",
    )
    cors_origins: Annotated[str, AfterValidator(_origin_list)] = Field(
        default="", description="The origins whose pages may call the API over HTTP, split by commas, or *."
    )
    workers: int = Field(default=1, ge=1, le=256, description="How many processes serve calls.")
    log_level: Annotated[Literal["debug", "info", "warning", "error"], _ANY_CASE] = Field(
        default="info", description="The lowest level that is logged."
    )
    log_format: Annotated[Literal["auto", "json", "console"], _ANY_CASE] = Field(
        default="auto", description="How logs are written: auto is console on a terminal, and json elsewhere."
    )
    log_refused_checks: bool = Field(
        default=False, description="Whether to log each refused check: who asked for what, and the reason."
    )
    metrics_networks: _NetworkList = Field(
        default="127.0.0.0/8,::1/128", description="The networks that may read /metrics, split by commas."
    )
    otlp_endpoint: str | None = Field(
        default=None,
        validation_alias="OTEL_EXPORTER_OTLP_ENDPOINT",
        repr=False,
        description="An OpenTelemetry collector that takes OTLP. Unset, nothing is traced.",
    )
    otlp_traces_endpoint: str | None = Field(
        default=None,
        validation_alias="OTEL_EXPORTER_OTLP_TRACES_ENDPOINT",
        repr=False,
        description="The whole URL for traces, if it is not /v1/traces under the collector's.",
    )
    otlp_protocol: Annotated[str, _ANY_CASE] = Field(
        default="http/protobuf",
        validation_alias="OTEL_EXPORTER_OTLP_PROTOCOL",
        description="`grpc` sends traces over gRPC. Any other value sends protobuf over HTTP.",
    )
    otlp_traces_protocol: Annotated[str, _ANY_CASE] | None = Field(
        default=None,
        validation_alias="OTEL_EXPORTER_OTLP_TRACES_PROTOCOL",
        description="The protocol for traces, if it is not the collector's.",
    )
    traces_exporter: Annotated[str, _ANY_CASE] = Field(
        default="otlp", validation_alias="OTEL_TRACES_EXPORTER", description="`none` turns tracing off."
    )
    otel_disabled: Annotated[str, _ANY_CASE] = Field(
        default="false", validation_alias="OTEL_SDK_DISABLED", description="`true` turns tracing off."
    )
    pool_size: int = Field(
        default=10, ge=1, le=1000, description="The most connections that a worker opens as the serving role."
    )
    cache_ttl: float = Field(
        default=60,
        gt=0,
        le=60,
        description="Seconds that a cached answer lives after its read from Postgres.",
    )
    cache_entries: int = Field(
        default=220_000,
        ge=1,
        le=100_000_000,
        description="The most entries in a worker's cache, at 600 bytes each. An active user takes two.",
    )

    master_key: str | None = Field(
        default=None,
        repr=False,
        description="Encrypts the database's keys: 32 characters or more. During a rotation, NEW,OLD.",
    )
    master_key_file: Annotated[Path, AfterValidator(_folder)] | None = Field(
        default=None, description="A file with the master key. With neither, the data folder's master.key."
    )
    issuer: (
        Annotated[str, AfterValidator(urls.http_url), AfterValidator(lambda url: url.rstrip("/"))] | None
    ) = Field(
        default=None,
        description="The public URL of the HTTP port, and the `iss` of JWTs. Set it if there are replicas.",
    )
    tls_cert_file: Annotated[Path, AfterValidator(_folder)] | None = Field(
        default=None, description="The certificate chain for both ports, in PEM. It turns on TLS."
    )
    tls_key_file: Annotated[Path, AfterValidator(_folder)] | None = Field(
        default=None, description="The TLS private key, in PEM. By default, read from the certificate's file."
    )
    tls_client_ca_file: Annotated[Path, AfterValidator(_folder)] | None = Field(
        default=None,
        description="CAs, in PEM. Every gRPC client must present a certificate from one of them.",
    )
    allow_plaintext: bool = Field(default=False, description="Whether to listen beyond loopback without TLS.")
    consent_url: Annotated[str, AfterValidator(urls.http_url)] | None = Field(
        default=None,
        description="Your page that calls AuthorizeClient, published as the authorization endpoint.",
    )
    auth_provider: Annotated[Literal["firebase", "dev"], _ANY_CASE] | None = Field(
        default=None,
        validation_alias="AUTH_PROVIDER",
        description="An identity provider to trust from the start.",
    )
    firebase_project_id: str | None = Field(default=None, description="The Firebase project to trust.")
    firebase_config: str | None = Field(
        default=None,
        validation_alias="FIREBASE_CONFIG",
        repr=False,
        description="A JSON file that names the Firebase project. Read if the project id is not set.",
    )
    sign_up: bool | None = Field(
        default=None,
        description="Whether a first sign-in creates an account. By default, only with AUTH_PROVIDER=dev.",
    )
    trusted_proxies: _NetworkList = Field(
        default="",
        description="The networks of the proxies whose X-Forwarded-For is trusted, split by commas.",
    )
    otp_gateway_url: Annotated[str, AfterValidator(urls.http_url)] | None = Field(
        default=None, repr=False, description="Where phone codes are posted, for delivery."
    )
    otp_gateway_secret: str | None = Field(
        default=None,
        repr=False,
        description="The Standard Webhooks secret that signs posts to the OTP gateway.",
    )
    webhook_allowed_networks: _NetworkList = Field(
        default="", description="Private or loopback networks that webhooks may reach, split by commas."
    )
    retention_days: float = Field(
        default=30,
        gt=0,
        le=366,
        description="How long deleted data is kept, unless another retention window is set.",
    )
    event_retention_days: float = Field(
        default=30, gt=0, le=3660, description="How long the change feed keeps an event."
    )

    multi_tenant_enabled: bool = Field(
        default=False, validation_alias="MULTI_TENANT_ENABLED", description="Whether ENV_KEY must be set."
    )
    env_key: Annotated[str, AfterValidator(_key)] = Field(
        default="local", validation_alias="ENV_KEY", description="This environment, in new tenants' names."
    )
    auth_tenant_prefix: Annotated[str, AfterValidator(_key)] | None = Field(
        default=None,
        validation_alias="AUTH_TENANT_PREFIX",
        description="How a new tenant's auth key starts. By default, ENV_KEY.",
    )
    tenant_migrations: Annotated[Path, AfterValidator(_alembic_project)] | None = Field(
        default=None,
        description="The Alembic project of a tenant's starting tables. By default, the event store's.",
    )
    shared_tables: Annotated[str, AfterValidator(_table_list)] = Field(
        default="", description="The system schema's tables that tenants may read, split by commas."
    )
    storage_backend: Annotated[Literal["local", "gcs", "s3"], _ANY_CASE] = Field(
        default="local", validation_alias="STORAGE_BACKEND", description="Where tenants' objects are."
    )
    storage_bucket: str | None = Field(
        default=None,
        validation_alias="STORAGE_BUCKET",
        description="The bucket of tenants' objects. For `local`, by default `objects`.",
    )
    storage_local_dir: Annotated[Path, AfterValidator(_folder)] | None = Field(
        default=None,
        validation_alias="STORAGE_LOCAL_DIR",
        description="The folder of local buckets. By default, `storage` in the data folder.",
    )

    @property
    def serves_http_api(self) -> bool:
        """Deployments have put the HTTP port in public for OAuth alone, and it asks for no certificate."""
        if self.http_api is not None:
            return self.http_api
        public_issuer = self.issuer and not is_loopback(urlsplit(self.issuer).hostname)
        exposed = (
            public_issuer or self.trusted_proxies or not is_loopback(self.http_listen.rpartition(":")[0])
        )
        return not (exposed or self.tls_client_ca_file)

    @property
    def traces_over_grpc(self) -> bool:
        return (self.otlp_traces_protocol or self.otlp_protocol) == "grpc"

    @property
    def traces_url(self) -> str | None:
        """Where traces go, or None if tracing is off. Raises ValueError if the endpoint is unusable."""
        endpoint = self.otlp_traces_endpoint or self.otlp_endpoint
        if not endpoint or self.traces_exporter == "none" or self.otel_disabled == "true":
            return None
        if self.traces_over_grpc and "://" not in endpoint:
            # With no scheme the exporter uses TLS, which a collector on this machine seldom has.
            return f"http://{endpoint}" if is_loopback(_address(endpoint).rpartition(":")[0]) else endpoint
        whole = self.traces_over_grpc or self.otlp_traces_endpoint
        return urls.http_url(endpoint if whole else f"{endpoint.rstrip('/')}/v1/traces")

    @model_validator(mode="before")
    @classmethod
    def _strip_spaces_and_quotes(cls, given: dict[str, Any]) -> dict[str, Any]:
        stripped = {
            name: unquoted(value) if isinstance(value, str) else value for name, value in given.items()
        }
        return {name: value for name, value in stripped.items() if value != ""}


def variable_name(field: str) -> str:
    """Returns the name of the environment variable that sets a field of Settings."""
    return str(Settings.model_fields[field].validation_alias or _PREFIX + field.upper())


def load_settings(**flags: Any) -> Settings:
    """Reads the environment, overridden by those command-line flags that were given."""
    given = {field: value for field, value in flags.items() if value is not None}
    try:
        settings = Settings(**given)
    except ValidationError as error:
        first_error = error.errors()[0]
        place = str(first_error["loc"][0])  # A field's name, or its alias.
        field = {variable_name(each): each for each in Settings.model_fields}.get(
            place.upper(), place.lower()
        )
        name = "--" + field.replace("_", "-") if field in given else variable_name(field)
        rule = first_error["msg"].removeprefix("Value error, ").replace("Input should", "must")
        raise StartupError(f"{name} {rule}") from None
    if settings.multi_tenant_enabled and "env_key" not in settings.model_fields_set:
        raise StartupError("ENV_KEY must be set when MULTI_TENANT_ENABLED is true")
    try:
        _ = settings.traces_url
    except ValueError:
        name = variable_name("otlp_traces_endpoint" if settings.otlp_traces_endpoint else "otlp_endpoint")
        raise StartupError(
            f"{name} must be an http:// or https:// URL, or HOST:PORT"
            f" with {variable_name('otlp_protocol')}=grpc"
        ) from None
    return settings
