-- Every *_unix column is seconds since the epoch, with a fraction. No role is granted UPDATE on a
-- scope column, so a row cannot move from one tenant to another.

-- system-wide: one row that describes this deployment.
CREATE TABLE koder_id.installation (
    singleton boolean PRIMARY KEY DEFAULT true CONSTRAINT installation_is_one_row CHECK (singleton),
    id uuid NOT NULL DEFAULT gen_random_uuid(),
    system_org bigint,
    -- Encrypted with the master key, which is kept outside the database.
    root_key bytea
);
INSERT INTO koder_id.installation DEFAULT VALUES;
GRANT SELECT ON koder_id.installation TO koder_app, koder_jobs;
GRANT SELECT, UPDATE (system_org, root_key) ON koder_id.installation TO koder_admin;

-- system-wide: hashes of the handles, addresses, slugs and user ids that must be unique across tenants.
CREATE TABLE koder_id.unique_name (
    digest bytea PRIMARY KEY,
    holder bigint NOT NULL
);
GRANT SELECT, INSERT, DELETE ON koder_id.unique_name TO koder_app, koder_admin;
GRANT SELECT, DELETE ON koder_id.unique_name TO koder_jobs;

-- system-wide: the parents of each live org, workspace and project, needed before a scope is known.
CREATE TABLE koder_id.place (
    kind text CONSTRAINT place_kind CHECK (kind IN ('org', 'workspace', 'project')),
    id bigint,
    in_org bigint NOT NULL,
    in_workspace bigint,
    PRIMARY KEY (kind, id)
);
CREATE INDEX place_by_parents ON koder_id.place (in_org, in_workspace);
GRANT SELECT, INSERT, DELETE ON koder_id.place TO koder_app, koder_admin;
GRANT SELECT, DELETE ON koder_id.place TO koder_jobs;

-- system-wide: which cached entries each recent transaction outdated. Every worker follows it.
CREATE TABLE koder_id.cache_change (
    xid xid8 PRIMARY KEY DEFAULT pg_current_xact_id(),
    tags text[] NOT NULL,
    created_unix double precision NOT NULL DEFAULT extract(epoch FROM clock_timestamp())
);
CREATE INDEX cache_change_by_age ON koder_id.cache_change (created_unix);
GRANT SELECT (xid), INSERT (tags) ON koder_id.cache_change TO koder_app, koder_admin;
GRANT SELECT, INSERT (tags), DELETE ON koder_id.cache_change TO koder_jobs;

-- system-wide: the scope resources that operators have added to the built-in ones.
CREATE TABLE koder_id.resource (
    resource text PRIMARY KEY,
    description text NOT NULL,
    created_unix double precision NOT NULL
);
GRANT SELECT ON koder_id.resource TO koder_app;
GRANT SELECT, INSERT, DELETE ON koder_id.resource TO koder_admin;
