CREATE TABLE koder_id."user" (
    id bigint PRIMARY KEY CONSTRAINT user_id_is_positive CHECK (id > 0),
    handle text NOT NULL,
    email text NOT NULL,
    display_name text NOT NULL,
    created_unix double precision NOT NULL,
    -- Set for a service account: the org that owns it.
    service_org_id bigint,
    suspended_unix double precision,
    deleted_unix double precision,
    -- The window that an operator has set for this user.
    retention_seconds double precision,
    -- Whether a service account may state a caller's address. Only operators set it.
    trusted boolean NOT NULL DEFAULT false,
    CONSTRAINT user_with_service_org UNIQUE (id, service_org_id)
);
CREATE INDEX user_accounts_by_org ON koder_id."user" (service_org_id, id) WHERE service_org_id IS NOT NULL;
CREATE INDEX user_deleted ON koder_id."user" (id) WHERE deleted_unix IS NOT NULL;
ALTER TABLE koder_id."user" ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
CREATE POLICY scope ON koder_id."user" FOR SELECT
    USING (id = NULLIF(current_setting('app.current_user_id', true), '')::bigint);
CREATE POLICY scope_changes ON koder_id."user" FOR UPDATE
    USING (id = NULLIF(current_setting('app.current_user_id', true), '')::bigint)
    WITH CHECK (id = NULLIF(current_setting('app.current_user_id', true), '')::bigint);
CREATE POLICY listed ON koder_id."user" FOR SELECT
    USING (id = ANY (NULLIF(current_setting('app.visible_user_ids', true), '')::bigint[]));
-- A service account's row and tokens are open in its org's scope, as well as in its own.
CREATE POLICY of_the_orgs_accounts ON koder_id."user" FOR SELECT
    USING (service_org_id = NULLIF(current_setting('app.current_org_id', true), '')::bigint);
CREATE POLICY changes_the_orgs_accounts ON koder_id."user" FOR UPDATE
    USING (service_org_id = NULLIF(current_setting('app.current_org_id', true), '')::bigint)
    WITH CHECK (service_org_id = NULLIF(current_setting('app.current_org_id', true), '')::bigint);
-- No other policy lets the serving role insert. A restrictive one would be permissive on Citus's shards.
CREATE POLICY makes_no_person ON koder_id."user" FOR INSERT
    WITH CHECK (service_org_id IS NOT NULL AND email = ''
        AND (service_org_id = NULLIF(current_setting('app.current_org_id', true), '')::bigint
            OR id = NULLIF(current_setting('app.current_user_id', true), '')::bigint));
CREATE POLICY crossing ON koder_id."user" TO koder_admin USING (true) WITH CHECK (true);
CREATE POLICY jobs ON koder_id."user" TO koder_jobs USING (true) WITH CHECK (true);
GRANT SELECT, INSERT, UPDATE (handle, display_name, deleted_unix) ON koder_id."user" TO koder_app;
GRANT SELECT, INSERT, UPDATE (handle, display_name, deleted_unix, email, suspended_unix, retention_seconds,
    trusted)
    ON koder_id."user" TO koder_admin;
GRANT SELECT, DELETE ON koder_id."user" TO koder_jobs;

CREATE TABLE koder_id.device (
    user_id bigint REFERENCES koder_id."user" (id),
    id bigint,
    org_id bigint,
    name text NOT NULL,
    platform text NOT NULL,
    created_unix double precision NOT NULL,
    revoked_unix double precision,
    PRIMARY KEY (user_id, id)
);
CREATE INDEX device_by_org ON koder_id.device (org_id, id) WHERE org_id IS NOT NULL;
CREATE INDEX device_by_revocation ON koder_id.device (revoked_unix) WHERE revoked_unix IS NOT NULL;
ALTER TABLE koder_id.device ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
-- Read under either scope, and written under each that the row sets.
CREATE POLICY scope ON koder_id.device
    USING (user_id = NULLIF(current_setting('app.current_user_id', true), '')::bigint
        OR org_id = NULLIF(current_setting('app.current_org_id', true), '')::bigint)
    WITH CHECK (user_id = NULLIF(current_setting('app.current_user_id', true), '')::bigint
        AND (org_id IS NULL OR org_id = NULLIF(current_setting('app.current_org_id', true), '')::bigint));
-- An org's admin, and a user who has left the org, have only one of the two. This opens no row: it lets one
-- that `scope` has opened become revoked.
CREATE POLICY revoking ON koder_id.device FOR UPDATE USING (false) WITH CHECK (revoked_unix IS NOT NULL);
CREATE POLICY crossing ON koder_id.device TO koder_admin USING (true) WITH CHECK (true);
CREATE POLICY jobs ON koder_id.device TO koder_jobs USING (true) WITH CHECK (true);
GRANT SELECT, INSERT, UPDATE (name, revoked_unix) ON koder_id.device TO koder_app, koder_admin;
GRANT SELECT, DELETE, UPDATE (revoked_unix) ON koder_id.device TO koder_jobs;

CREATE TABLE koder_id.token (
    user_id bigint REFERENCES koder_id."user" (id),
    id bigint,
    name text NOT NULL,
    scopes text[] NOT NULL,
    secret_hash bytea NOT NULL,
    -- The user and the token that minted this one.
    minted_by bigint NOT NULL,
    parent_id bigint NOT NULL,
    created_unix double precision NOT NULL,
    expires_unix double precision NOT NULL,
    last_used_unix double precision,
    revoked_unix double precision,
    -- A copy of its owner's, since a policy reads no other table.
    service_org_id bigint,
    -- The token that it was rotated into.
    successor_id bigint,
    -- Set once a leak report has ended it and all that was minted from it.
    reported_unix double precision,
    kind text NOT NULL DEFAULT 'pat',
    labels jsonb NOT NULL DEFAULT '{}',
    second_factor boolean NOT NULL DEFAULT false,
    -- The token ends with this device.
    device_id bigint,
    -- Calls a minute, or 0 for no limit.
    rate_limit integer NOT NULL DEFAULT 0,
    PRIMARY KEY (user_id, id),
    CONSTRAINT token_secret_is_unique UNIQUE (user_id, secret_hash),
    -- It stops an org claiming a person's token.
    CONSTRAINT token_of_account FOREIGN KEY (user_id, service_org_id)
        REFERENCES koder_id."user" (id, service_org_id),
    -- No token outlasts its device's row, whatever removes that, such as the purge of its org.
    CONSTRAINT token_of_device FOREIGN KEY (user_id, device_id)
        REFERENCES koder_id.device (user_id, id) ON DELETE CASCADE
);
CREATE INDEX token_by_age ON koder_id.token (user_id, created_unix, id);
CREATE INDEX token_of_accounts_by_minter ON koder_id.token (service_org_id, minted_by)
    WHERE service_org_id IS NOT NULL;
CREATE INDEX token_minted_for_another ON koder_id.token (minted_by) WHERE minted_by <> user_id;
CREATE INDEX token_api_keys ON koder_id.token (user_id, created_unix, id) WHERE kind = 'api_key';
CREATE INDEX token_by_device ON koder_id.token (user_id, device_id) WHERE device_id IS NOT NULL;
ALTER TABLE koder_id.token ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
CREATE POLICY scope ON koder_id.token
    USING (user_id = NULLIF(current_setting('app.current_user_id', true), '')::bigint)
    WITH CHECK (user_id = NULLIF(current_setting('app.current_user_id', true), '')::bigint);
CREATE POLICY of_the_orgs_accounts ON koder_id.token
    USING (service_org_id = NULLIF(current_setting('app.current_org_id', true), '')::bigint)
    WITH CHECK (service_org_id = NULLIF(current_setting('app.current_org_id', true), '')::bigint);
-- An org's scope opens no person's tokens. Revoking a device opens that device's, and only to end them.
CREATE POLICY of_a_revoked_device ON koder_id.token FOR SELECT
    USING (device_id = ANY (NULLIF(current_setting('app.revoked_device_ids', true), '')::bigint[]));
CREATE POLICY ends_with_its_device ON koder_id.token FOR UPDATE
    USING (device_id = ANY (NULLIF(current_setting('app.revoked_device_ids', true), '')::bigint[]))
    WITH CHECK (device_id = ANY (NULLIF(current_setting('app.revoked_device_ids', true), '')::bigint[])
        AND revoked_unix IS NOT NULL);
CREATE POLICY crossing ON koder_id.token TO koder_admin USING (true) WITH CHECK (true);
CREATE POLICY jobs ON koder_id.token TO koder_jobs USING (true) WITH CHECK (true);
GRANT SELECT, INSERT, UPDATE (revoked_unix, expires_unix, successor_id) ON koder_id.token TO koder_app;
GRANT SELECT, INSERT, UPDATE (revoked_unix, expires_unix, successor_id, reported_unix)
    ON koder_id.token TO koder_admin;
GRANT SELECT, DELETE, UPDATE (last_used_unix, minted_by, revoked_unix) ON koder_id.token TO koder_jobs;

-- What each create with a request id made, so that a retry returns the same thing.
CREATE TABLE koder_id.request (
    user_id bigint REFERENCES koder_id."user" (id),
    request_id text,
    fingerprint bytea NOT NULL,
    result_id bigint NOT NULL,
    created_unix double precision NOT NULL,
    PRIMARY KEY (user_id, request_id)
);
CREATE INDEX request_by_age ON koder_id.request (created_unix);
ALTER TABLE koder_id.request ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
CREATE POLICY scope ON koder_id.request
    USING (user_id = NULLIF(current_setting('app.current_user_id', true), '')::bigint)
    WITH CHECK (user_id = NULLIF(current_setting('app.current_user_id', true), '')::bigint);
CREATE POLICY crossing ON koder_id.request TO koder_admin USING (true) WITH CHECK (true);
CREATE POLICY jobs ON koder_id.request TO koder_jobs USING (true) WITH CHECK (true);
GRANT SELECT, INSERT ON koder_id.request TO koder_app, koder_admin;
GRANT SELECT, DELETE ON koder_id.request TO koder_jobs;
