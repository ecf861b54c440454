"""The steps that commands share, on embedded stores or the operator's own."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from identity.server.primitives.config import Settings, variable_name
from identity.server.primitives.startup import StartupError
from identity.server.setup import preflight
from identity.server.setup.bootstrap import Passwords, Urls, prepare, provisioner_url, role_urls
from identity.server.setup.data_folder import make_master_key, role_passwords, write_token
from identity.server.setup.embedded import EmbeddedStores, running_stores
from identity.server.setup.keyring import has_root_key, master_keys, open_keyring
from identity.server.setup.migrate import migrate

_EMBEDDED_DATABASE = "postgres"


def prepared(settings: Settings, superuser_url: str, *, reset_passwords: bool) -> Settings:
    """Prepares that database, and returns the settings to serve it with."""
    passwords = _supplied_passwords(settings) or role_passwords(settings.data_dir)
    urls = prepare(superuser_url, passwords, reset_passwords=reset_passwords)
    settings = _with_urls(settings, urls, passwords)
    assert settings.admin_database_url
    # A new master key could never open an existing root key, and would hide that the old master key is lost.
    if not (settings.master_key or settings.master_key_file or has_root_key(settings.admin_database_url)):
        make_master_key(settings.data_dir)
    open_keyring(settings)
    return _with_master_key(settings)


def reachable(settings: Settings) -> Settings:
    """Returns settings that reach the deployment: the stores that they name, or else the embedded stores."""
    return settings if settings.database_url or settings.admin_database_url else running_embedded(settings)


def checked(settings: Settings) -> Settings:
    """Like `reachable`, and checks that Postgres is ready to serve. It never migrates."""
    settings = reachable(settings)
    preflight.check_postgres(settings.model_copy(update={"owner_database_url": None}))
    return settings


def give_operator_token(settings: Settings, *, new_token: bool = False) -> bool:
    """Makes the first operator and the system tenant. Returns whether a token went to the data folder."""
    # These modules are slow to import, and `identity env` does not need them.
    from identity.server.directory.first_operator import ensure_operator
    from identity.server.features.tenants.system import ensure_system_tenant

    assert settings.admin_database_url
    deliver = partial(write_token, settings.data_dir)
    written = ensure_operator(
        settings.admin_database_url, deliver, new_token=new_token, slug=settings.admin_tenant_slug
    )
    if settings.provisioner_database_url:
        ensure_system_tenant(settings)
    return written


def running_embedded(settings: Settings) -> Settings:
    """Returns the settings that reach the stores which another process runs from the data folder."""
    stores = running_stores(settings.data_dir)
    if stores is None:
        raise StartupError(
            f"no server is running from {str(settings.data_dir)!r}."
            " Start `identity serve`, or name its folder with --data-dir"
        )
    passwords = role_passwords(settings.data_dir)
    settings = _with_urls(settings, role_urls(stores.postgres_url, _EMBEDDED_DATABASE, passwords), passwords)
    return _with_master_key(settings).model_copy(update={"redis_url": stores.redis_url})


@contextmanager
def embedded_postgres(settings: Settings) -> Iterator[str]:
    """Yields the superuser's URL, running the stores meanwhile unless a server already does."""
    if running := running_stores(settings.data_dir):
        yield running.postgres_url
    else:
        with EmbeddedStores(settings.data_dir) as stores:
            yield stores.postgres.url


def apply_migrations(settings: Settings) -> list[str]:
    """Migrates whichever database the settings name, and returns the revisions that it lacked."""
    if settings.owner_database_url:
        return migrate(settings.owner_database_url)
    if settings.database_url:
        raise StartupError("set IDENTITY_OWNER_DATABASE_URL to migrate. `identity bootstrap` prints it")
    if not (settings.data_dir / "postgres").exists():
        raise StartupError(
            f"there is no database in {str(settings.data_dir)!r}."
            " Name its folder with --data-dir, or set IDENTITY_OWNER_DATABASE_URL"
        )
    with embedded_postgres(settings) as superuser_url:
        urls = role_urls(superuser_url, _EMBEDDED_DATABASE, role_passwords(settings.data_dir))
        return migrate(urls.owner_url)


def _supplied_passwords(settings: Settings) -> Passwords | None:
    """Returns the passwords in the settings, if any. The embedded stores always use the data folder's."""
    required = {
        field: getattr(settings, field) for field in ("owner_password", "app_password", "admin_password")
    }
    if not settings.database_url or not (any(required.values()) or settings.provisioner_password):
        return None
    if missing := [variable_name(field) for field, password in required.items() if not password]:
        raise StartupError(f"only some roles' passwords are set. Set {' and '.join(missing)} too")
    owner, app, admin = required.values()
    return Passwords(owner, app, admin, settings.provisioner_password)


def _with_master_key(settings: Settings) -> Settings:
    return settings.model_copy(update={"master_key": ",".join(master_keys(settings))})


def _with_urls(settings: Settings, urls: Urls, passwords: Passwords) -> Settings:
    return settings.model_copy(
        update={
            "database_url": urls.database_url,
            "admin_database_url": urls.admin_url,
            "owner_database_url": urls.owner_url,
            "provisioner_database_url": provisioner_url(urls.database_url, passwords),
        }
    )
