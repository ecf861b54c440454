-- It outlives the entries, so no version is given twice.
CREATE TABLE koder_id.sync_head (
    user_id bigint PRIMARY KEY REFERENCES koder_id."user" (id),
    version bigint NOT NULL,
    -- Of the entries that have a value.
    keys integer NOT NULL,
    size integer NOT NULL
);
ALTER TABLE koder_id.sync_head ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
CREATE POLICY scope ON koder_id.sync_head
    USING (user_id = NULLIF(current_setting('app.current_user_id', true), '')::bigint)
    WITH CHECK (user_id = NULLIF(current_setting('app.current_user_id', true), '')::bigint);
CREATE POLICY crossing ON koder_id.sync_head TO koder_admin USING (true) WITH CHECK (true);
CREATE POLICY jobs ON koder_id.sync_head TO koder_jobs USING (true) WITH CHECK (true);
GRANT SELECT, INSERT, UPDATE (version, keys, size) ON koder_id.sync_head TO koder_app, koder_admin;
GRANT SELECT, DELETE ON koder_id.sync_head TO koder_jobs;

CREATE TABLE koder_id.sync_entry (
    user_id bigint REFERENCES koder_id."user" (id),
    namespace text,
    key text,
    version bigint NOT NULL,
    -- Not bytea, which an export leaves out. Null in a tombstone.
    value_base64 text,
    size integer NOT NULL,
    updated_unix double precision NOT NULL,
    deleted_unix double precision,
    PRIMARY KEY (user_id, namespace, key)
);
CREATE UNIQUE INDEX sync_entry_by_version ON koder_id.sync_entry (user_id, version);
CREATE INDEX sync_entry_by_namespace ON koder_id.sync_entry (user_id, namespace, version);
CREATE INDEX sync_entry_tombstones ON koder_id.sync_entry (user_id, version) WHERE value_base64 IS NULL;
CREATE INDEX sync_entry_by_deletion ON koder_id.sync_entry (deleted_unix) WHERE deleted_unix IS NOT NULL;
ALTER TABLE koder_id.sync_entry ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
CREATE POLICY scope ON koder_id.sync_entry
    USING (user_id = NULLIF(current_setting('app.current_user_id', true), '')::bigint)
    WITH CHECK (user_id = NULLIF(current_setting('app.current_user_id', true), '')::bigint);
CREATE POLICY crossing ON koder_id.sync_entry TO koder_admin USING (true) WITH CHECK (true);
CREATE POLICY jobs ON koder_id.sync_entry TO koder_jobs USING (true) WITH CHECK (true);
GRANT SELECT, INSERT, DELETE, UPDATE (version, value_base64, size, updated_unix, deleted_unix)
    ON koder_id.sync_entry TO koder_app, koder_admin;
GRANT SELECT, DELETE ON koder_id.sync_entry TO koder_jobs;

CREATE TABLE koder_id.behavior_event (
    user_id bigint REFERENCES koder_id."user" (id),
    id bigint,
    kind text NOT NULL,
    failed boolean NOT NULL,
    action text NOT NULL,
    device text NOT NULL,
    address text NOT NULL,
    occurred_unix double precision NOT NULL,
    expires_unix double precision NOT NULL,
    PRIMARY KEY (user_id, id)
);
CREATE INDEX behavior_event_by_time ON koder_id.behavior_event (user_id, occurred_unix, id);
CREATE INDEX behavior_event_by_kind ON koder_id.behavior_event (user_id, kind, occurred_unix, id);
CREATE INDEX behavior_event_failures ON koder_id.behavior_event (user_id, occurred_unix, id) WHERE failed;
CREATE INDEX behavior_event_by_expiry ON koder_id.behavior_event (expires_unix);
ALTER TABLE koder_id.behavior_event ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
CREATE POLICY scope ON koder_id.behavior_event
    USING (user_id = NULLIF(current_setting('app.current_user_id', true), '')::bigint)
    WITH CHECK (user_id = NULLIF(current_setting('app.current_user_id', true), '')::bigint);
CREATE POLICY crossing ON koder_id.behavior_event TO koder_admin USING (true) WITH CHECK (true);
CREATE POLICY jobs ON koder_id.behavior_event TO koder_jobs USING (true) WITH CHECK (true);
GRANT SELECT, INSERT ON koder_id.behavior_event TO koder_app, koder_admin;
GRANT SELECT, DELETE ON koder_id.behavior_event TO koder_jobs;

-- The stored part of a risk profile: the devices and networks that a user is known by.
CREATE TABLE koder_id.risk_trait (
    user_id bigint REFERENCES koder_id."user" (id),
    kind text,
    value text,
    -- When it was first seen. Null for the user's first of its kind, which had nothing to differ from.
    new_unix double precision,
    expires_unix double precision NOT NULL,
    PRIMARY KEY (user_id, kind, value)
);
CREATE INDEX risk_trait_by_novelty ON koder_id.risk_trait (user_id, kind, new_unix);
CREATE INDEX risk_trait_by_expiry ON koder_id.risk_trait (expires_unix);
ALTER TABLE koder_id.risk_trait ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
CREATE POLICY scope ON koder_id.risk_trait
    USING (user_id = NULLIF(current_setting('app.current_user_id', true), '')::bigint)
    WITH CHECK (user_id = NULLIF(current_setting('app.current_user_id', true), '')::bigint);
CREATE POLICY crossing ON koder_id.risk_trait TO koder_admin USING (true) WITH CHECK (true);
CREATE POLICY jobs ON koder_id.risk_trait TO koder_jobs USING (true) WITH CHECK (true);
GRANT SELECT, INSERT, UPDATE (expires_unix) ON koder_id.risk_trait TO koder_app, koder_admin;
GRANT SELECT, DELETE ON koder_id.risk_trait TO koder_jobs;

-- system-wide: operators define each bucket for all tenants. The counters, which are a tenant's, are in Redis.
CREATE TABLE koder_id.rate_limit_bucket (
    id bigint PRIMARY KEY,
    -- identity-lint: ignore personal-unscoped: an operator's name for a bucket, not a person's.
    name text NOT NULL CONSTRAINT rate_limit_bucket_name_is_unique UNIQUE,
    capacity integer NOT NULL CONSTRAINT rate_limit_bucket_has_capacity CHECK (capacity > 0),
    window_seconds integer NOT NULL CONSTRAINT rate_limit_bucket_has_a_window CHECK (window_seconds > 0),
    description text NOT NULL,
    created_unix double precision NOT NULL
);
GRANT SELECT ON koder_id.rate_limit_bucket TO koder_app;
GRANT SELECT, INSERT, DELETE, UPDATE (capacity, window_seconds, description)
    ON koder_id.rate_limit_bucket TO koder_admin;
