-- Append-only: no role that serves can update or delete a row.
CREATE TABLE koder_id.audit_log (
    -- The org if there is one, else the target, else the actor. Never null, so rows can be sharded by it.
    home_id bigint,
    id bigint,
    actor_user_id bigint NOT NULL,
    target_user_id bigint,
    org_id bigint,
    token_id bigint,
    action text NOT NULL CONSTRAINT audit_log_action
        CHECK (action IN ('create', 'update', 'delete', 'read_admin', 'user_deleted')),
    resource text NOT NULL,
    resource_id bigint,
    payload jsonb NOT NULL,
    created_unix double precision NOT NULL DEFAULT extract(epoch FROM clock_timestamp()),
    -- The order of writing, by which the sealer finds new rows.
    serial bigint GENERATED ALWAYS AS IDENTITY,
    PRIMARY KEY (home_id, id)
);
CREATE INDEX audit_log_by_actor ON koder_id.audit_log (actor_user_id, created_unix DESC, id DESC);
CREATE INDEX audit_log_by_target ON koder_id.audit_log (target_user_id, created_unix DESC, id DESC);
CREATE INDEX audit_log_by_org ON koder_id.audit_log (org_id, created_unix DESC, id DESC);
CREATE INDEX audit_log_by_serial ON koder_id.audit_log (serial);
CREATE INDEX audit_log_by_action ON koder_id.audit_log (home_id, action, created_unix DESC, id DESC);
CREATE INDEX audit_log_by_resource ON koder_id.audit_log (home_id, resource, created_unix DESC, id DESC);
CREATE INDEX audit_log_by_time ON koder_id.audit_log USING brin (created_unix) WITH (autosummarize = on);
ALTER TABLE koder_id.audit_log ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
CREATE POLICY involved ON koder_id.audit_log FOR SELECT
    USING (org_id = NULLIF(current_setting('app.current_org_id', true), '')::bigint
        OR actor_user_id = NULLIF(current_setting('app.current_user_id', true), '')::bigint
        OR target_user_id = NULLIF(current_setting('app.current_user_id', true), '')::bigint);
-- A row names the user in scope as its actor or, when it has no actor, as its target.
CREATE POLICY append ON koder_id.audit_log FOR INSERT
    WITH CHECK (COALESCE(NULLIF(actor_user_id, 0), target_user_id)
            = NULLIF(current_setting('app.current_user_id', true), '')::bigint
        AND (org_id IS NULL OR org_id = NULLIF(current_setting('app.current_org_id', true), '')::bigint));
CREATE POLICY crossing ON koder_id.audit_log TO koder_admin USING (true) WITH CHECK (true);
CREATE POLICY jobs ON koder_id.audit_log TO koder_jobs USING (true) WITH CHECK (true);
GRANT SELECT, INSERT ON koder_id.audit_log TO koder_app, koder_admin, koder_jobs;
GRANT SELECT ON SEQUENCE koder_id.audit_log_serial_seq TO koder_jobs;

-- system-wide: the hash chain over all audit rows. It holds only ids and hashes, and only jobs can read it.
CREATE TABLE koder_id.audit_seal (
    -- The row's key. There is no foreign key: a seal must outlive a row that is removed.
    home_id bigint,
    id bigint,
    -- Its place in the chain, from 1 and with no gaps.
    number bigint NOT NULL,
    -- The row appeared with a date at which no transaction could still have been writing it.
    backdated boolean NOT NULL,
    -- Every row up to this serial and this time had been sealed, by this seal or before it.
    settled_serial bigint NOT NULL,
    settled_unix double precision NOT NULL,
    mac bytea NOT NULL,
    PRIMARY KEY (home_id, id)
);
CREATE INDEX audit_seal_by_number ON koder_id.audit_seal (number);
GRANT SELECT, INSERT ON koder_id.audit_seal TO koder_jobs;

CREATE TABLE koder_id.event (
    -- The org if there is one, else the target, else the actor. Never null, so rows can be sharded by it.
    home_id bigint,
    id bigint,
    actor_user_id bigint NOT NULL,
    target_user_id bigint,
    org_id bigint,
    action text NOT NULL,
    resource text NOT NULL,
    resource_id bigint NOT NULL,
    payload jsonb NOT NULL,
    created_unix double precision NOT NULL,
    -- The order of writing, which is not the order of committing.
    serial bigint GENERATED ALWAYS AS IDENTITY,
    -- The order of reading. It is given after the commit, so none appears behind a reader.
    position bigint,
    PRIMARY KEY (home_id, id)
);
CREATE INDEX event_waiting ON koder_id.event (serial) WHERE position IS NULL;
CREATE INDEX event_by_position ON koder_id.event (position) WHERE position IS NOT NULL;
CREATE INDEX event_by_org ON koder_id.event (org_id, position);
CREATE INDEX event_by_target ON koder_id.event (target_user_id, position);
CREATE INDEX event_of_actor ON koder_id.event (actor_user_id, home_id, id);
ALTER TABLE koder_id.event ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
CREATE POLICY involved ON koder_id.event FOR SELECT
    USING (org_id = NULLIF(current_setting('app.current_org_id', true), '')::bigint
        OR target_user_id = NULLIF(current_setting('app.current_user_id', true), '')::bigint);
CREATE POLICY append ON koder_id.event FOR INSERT
    WITH CHECK (COALESCE(NULLIF(actor_user_id, 0), target_user_id)
            = NULLIF(current_setting('app.current_user_id', true), '')::bigint
        AND (org_id IS NULL OR org_id = NULLIF(current_setting('app.current_org_id', true), '')::bigint));
CREATE POLICY crossing ON koder_id.event TO koder_admin USING (true) WITH CHECK (true);
CREATE POLICY jobs ON koder_id.event TO koder_jobs USING (true) WITH CHECK (true);
GRANT SELECT, INSERT (home_id, id, actor_user_id, target_user_id, org_id, action, resource, resource_id,
    payload, created_unix)
    ON koder_id.event TO koder_app, koder_admin;
GRANT SELECT, INSERT (home_id, id, actor_user_id, target_user_id, org_id, action, resource, resource_id,
    payload, created_unix), DELETE, UPDATE (position)
    ON koder_id.event TO koder_jobs;

-- system-wide: one row, with the last position that was given and the last that was swept away.
CREATE TABLE koder_id.event_feed (
    singleton boolean PRIMARY KEY DEFAULT true CONSTRAINT event_feed_is_one_row CHECK (singleton),
    head bigint NOT NULL DEFAULT 0,
    swept bigint NOT NULL DEFAULT 0
);
INSERT INTO koder_id.event_feed DEFAULT VALUES;
GRANT SELECT ON koder_id.event_feed TO koder_app, koder_admin;
GRANT SELECT, UPDATE (head, swept) ON koder_id.event_feed TO koder_jobs;

CREATE TABLE koder_id.webhook (
    user_id bigint REFERENCES koder_id."user" (id),
    id bigint,
    url text NOT NULL,
    display_name text NOT NULL,
    event_types text[] NOT NULL,
    -- Both are encrypted, and name this row.
    secret bytea NOT NULL,
    old_secret bytea,
    old_secret_expires_unix double precision,
    created_unix double precision NOT NULL,
    -- That of its own creation in the feed, once webhook_feed has got there. It gets the events after it.
    position bigint,
    -- The earliest next_unix of its deliveries. Whoever changes one of those holds this row's lock.
    due_unix double precision,
    -- Until then one sender has the endpoint to itself.
    leased_until_unix double precision NOT NULL DEFAULT 0,
    -- Its last attempt failed, or was slow.
    ailing boolean NOT NULL DEFAULT false,
    PRIMARY KEY (user_id, id)
);
CREATE INDEX webhook_due ON koder_id.webhook (ailing, due_unix) WHERE due_unix IS NOT NULL;
ALTER TABLE koder_id.webhook ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
CREATE POLICY scope ON koder_id.webhook
    USING (user_id = NULLIF(current_setting('app.current_user_id', true), '')::bigint)
    WITH CHECK (user_id = NULLIF(current_setting('app.current_user_id', true), '')::bigint);
CREATE POLICY crossing ON koder_id.webhook TO koder_admin USING (true) WITH CHECK (true);
CREATE POLICY jobs ON koder_id.webhook TO koder_jobs USING (true) WITH CHECK (true);
GRANT SELECT, INSERT, DELETE, UPDATE (url, display_name, event_types, secret, old_secret,
    old_secret_expires_unix, due_unix)
    ON koder_id.webhook TO koder_app, koder_admin;
GRANT SELECT, DELETE, UPDATE (position, due_unix, leased_until_unix, ailing) ON koder_id.webhook TO koder_jobs;

CREATE TABLE koder_id.webhook_delivery (
    user_id bigint,
    webhook_id bigint,
    id bigint,
    event_id bigint NOT NULL,
    event_type text NOT NULL,
    -- Exactly what is signed and sent.
    body text NOT NULL,
    state text NOT NULL DEFAULT 'pending'
        CONSTRAINT webhook_delivery_state CHECK (state IN ('pending', 'delivered', 'failed')),
    attempts integer NOT NULL DEFAULT 0,
    last_status integer NOT NULL DEFAULT 0,
    last_error text NOT NULL DEFAULT '',
    -- The event's own time.
    created_unix double precision NOT NULL,
    -- When it was stored, or last sent again.
    queued_unix double precision NOT NULL,
    attempted_unix double precision,
    next_unix double precision,
    PRIMARY KEY (user_id, webhook_id, id),
    FOREIGN KEY (user_id, webhook_id) REFERENCES koder_id.webhook (user_id, id) ON DELETE CASCADE,
    CONSTRAINT webhook_delivery_is_due_while_pending CHECK ((state = 'pending') = (next_unix IS NOT NULL))
);
CREATE INDEX webhook_delivery_newest ON koder_id.webhook_delivery (user_id, webhook_id, created_unix, id);
CREATE INDEX webhook_delivery_next ON koder_id.webhook_delivery (user_id, webhook_id, next_unix, created_unix)
    WHERE next_unix IS NOT NULL;
CREATE INDEX webhook_delivery_by_age ON koder_id.webhook_delivery (queued_unix);
ALTER TABLE koder_id.webhook_delivery ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
CREATE POLICY scope ON koder_id.webhook_delivery
    USING (user_id = NULLIF(current_setting('app.current_user_id', true), '')::bigint)
    WITH CHECK (user_id = NULLIF(current_setting('app.current_user_id', true), '')::bigint);
CREATE POLICY crossing ON koder_id.webhook_delivery TO koder_admin USING (true) WITH CHECK (true);
CREATE POLICY jobs ON koder_id.webhook_delivery TO koder_jobs USING (true) WITH CHECK (true);
GRANT SELECT, UPDATE (state, attempts, queued_unix, next_unix)
    ON koder_id.webhook_delivery TO koder_app, koder_admin;
GRANT SELECT, INSERT, DELETE, UPDATE (state, attempts, last_status, last_error, attempted_unix, next_unix)
    ON koder_id.webhook_delivery TO koder_jobs;

-- system-wide: one row, with the position up to which events have been made into deliveries.
CREATE TABLE koder_id.webhook_feed (
    singleton boolean PRIMARY KEY DEFAULT true CONSTRAINT webhook_feed_is_one_row CHECK (singleton),
    position bigint NOT NULL
);
INSERT INTO koder_id.webhook_feed (position) VALUES (0);
GRANT SELECT, UPDATE (position) ON koder_id.webhook_feed TO koder_jobs;
