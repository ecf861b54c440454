-- No role can update or delete a row of the first two tables, and none of their columns has a name that the
-- purge looks for: a tenant's names stay taken after its org has gone, as its schema stays.

-- system-wide: the names of each org's tenant space, which operators manage.
CREATE TABLE koder_id.tenant (
    id uuid PRIMARY KEY,
    for_org bigint NOT NULL CONSTRAINT tenant_is_one_an_org UNIQUE,
    slug text NOT NULL CONSTRAINT tenant_slug_is_unique UNIQUE,
    short_id text NOT NULL,
    isolation text NOT NULL CONSTRAINT tenant_isolation CHECK (isolation IN ('shared', 'schema', 'database')),
    schema_name text NOT NULL CONSTRAINT tenant_schema_is_unique UNIQUE,
    role_name text NOT NULL CONSTRAINT tenant_role_is_unique UNIQUE,
    database_name text NOT NULL,
    login_name text NOT NULL,
    env_key text NOT NULL,
    base_prefix text NOT NULL,
    auth_key text NOT NULL CONSTRAINT tenant_auth_key_is_unique UNIQUE
);
GRANT SELECT ON koder_id.tenant TO koder_app, koder_jobs;
GRANT SELECT, INSERT ON koder_id.tenant TO koder_admin;

-- system-wide: every state that a tenant has had. The one with the highest version is current.
-- identity-lint: ignore rls-off: tenant_id names the registry's row, which only operators manage.
CREATE TABLE koder_id.tenant_version (
    tenant_id uuid REFERENCES koder_id.tenant (id),
    version bigint,
    -- The author, or 0 for a command. As in the audit log, the id outlives the account.
    operator_id bigint NOT NULL,
    changed_unix double precision NOT NULL,
    display_name text NOT NULL,
    status text NOT NULL
        CONSTRAINT tenant_status CHECK (status IN ('pending', 'provisioning', 'active', 'disabled')),
    db_ready boolean NOT NULL,
    auth_ready boolean NOT NULL,
    storage_ready boolean NOT NULL,
    provisioned_unix double precision,
    last_error text NOT NULL,
    deleted boolean NOT NULL,
    PRIMARY KEY (tenant_id, version)
);
GRANT SELECT ON koder_id.tenant_version TO koder_app, koder_jobs;
GRANT SELECT, INSERT ON koder_id.tenant_version TO koder_admin;

-- system-wide: each tenant's URLs, encrypted. The serving role cannot read them.
-- identity-lint: ignore rls-off: tenant_id names the registry's row, which only operators manage.
CREATE TABLE koder_id.tenant_connection (
    tenant_id uuid PRIMARY KEY REFERENCES koder_id.tenant (id),
    encrypted bytea NOT NULL
);
GRANT SELECT, INSERT, UPDATE (encrypted) ON koder_id.tenant_connection TO koder_admin;
GRANT SELECT ON koder_id.tenant_connection TO koder_jobs;

-- The orgs whose tenants a service account may resolve.
CREATE TABLE koder_id.tenant_grant (
    user_id bigint REFERENCES koder_id."user" (id),
    org_id bigint,
    postgres_login text NOT NULL,
    created_unix double precision NOT NULL,
    PRIMARY KEY (user_id, org_id)
);
CREATE INDEX tenant_grant_by_org ON koder_id.tenant_grant (org_id, user_id);
ALTER TABLE koder_id.tenant_grant ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
CREATE POLICY scope ON koder_id.tenant_grant FOR SELECT
    USING (user_id = NULLIF(current_setting('app.current_user_id', true), '')::bigint
        OR org_id = NULLIF(current_setting('app.current_org_id', true), '')::bigint);
CREATE POLICY crossing ON koder_id.tenant_grant TO koder_admin USING (true) WITH CHECK (true);
CREATE POLICY jobs ON koder_id.tenant_grant TO koder_jobs USING (true) WITH CHECK (true);
GRANT SELECT ON koder_id.tenant_grant TO koder_app;
GRANT SELECT, INSERT, DELETE, UPDATE (postgres_login) ON koder_id.tenant_grant TO koder_admin;
GRANT SELECT, DELETE ON koder_id.tenant_grant TO koder_jobs;
