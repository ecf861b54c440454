"""Runs an Alembic project in one tenant's schema, as the tenant's role."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from identity.server.features.tenants.roles import run
from identity.server.features.tenants.rows import Tenant
from identity.server.features.tenants.spaces import require_schema, session
from identity.server.setup.connect import first_line

if TYPE_CHECKING:
    from alembic.config import Config

EVENT_STORE = Path(__file__).resolve().parents[3] / "tenants" / "migrations"
MAX_ERROR = 300

# Alembic's `context` and `op` are globals, so two threads would each run in the other's tenant.
_ALEMBIC = threading.Lock()


def upgrade(url: str, tenant: Tenant, project: Path) -> bool:
    """Applies the pending revisions, all or none. Returns whether there were any."""
    from alembic import command

    with _tenant_config(url, tenant, project) as config:
        before = _revisions(config)
        command.upgrade(config, "heads")
        return _revisions(config) != before


def is_applied(url: str, tenant: Tenant, project: Path) -> bool:
    """Returns whether any revision is applied. A new release must not take tenants out of service."""
    with _tenant_config(url, tenant, project) as config:
        return bool(_revisions(config))


def cause(error: Exception) -> str:
    """Returns the error's first line, without the SQL and values that follow it."""
    from sqlalchemy.exc import DBAPIError

    error = error.orig if isinstance(error, DBAPIError) and isinstance(error.orig, Exception) else error
    return first_line(error)[:MAX_ERROR] or type(error).__name__


@contextmanager
def _tenant_config(url: str, tenant: Tenant, project: Path) -> Iterator["Config"]:
    from alembic.config import Config
    from sqlalchemy import StaticPool, create_engine

    config = Config()
    config.set_main_option("script_location", str(project).replace("%", "%%"))
    with session(url) as connection:
        require_schema(connection, tenant)
        connection.execute("SELECT pg_advisory_lock(hashtext('koder_id migrate'), hashtext(%s))", [tenant.id])
        # Set for the session, so that they still apply after a revision that commits by itself.
        run(connection, "SET ROLE {}; SET search_path = {}", tenant.role_name, tenant.schema_name)
        connection.execute(f"SET lock_timeout = '5s'; SET app.current_org_id = '{tenant.org_id:d}'")
        connection.autocommit = False
        engine = create_engine(
            "postgresql+psycopg://", creator=lambda: connection, poolclass=StaticPool, use_native_hstore=False
        )
        with _ALEMBIC, engine.begin() as config.attributes["connection"]:
            yield config


def _revisions(config: "Config") -> set[str]:
    """Returns the applied revisions. It runs env.py, which alone knows the version table's name."""
    from alembic.runtime.environment import EnvironmentContext
    from alembic.script import ScriptDirectory

    found: list[set[str]] = []

    def note(revisions: Sequence[str], context: Any) -> list[Any]:
        if context.connection is config.attributes["connection"]:
            found.append(set(revisions))
        return []

    script = ScriptDirectory.from_config(config)
    with EnvironmentContext(config, script, fn=note, dont_mutate=True):
        script.run_env()
    if not found:
        raise RuntimeError('env.py must run its migrations on config.attributes["connection"]')
    return found[0]
