-- Memberships that wait for a restore, because their user, org or workspace is deleted. They grant nothing.
CREATE TABLE koder_id.parked_member (
    org_id bigint,
    -- 0 for the membership of the org itself.
    workspace_id bigint,
    user_id bigint,
    role text NOT NULL,
    joined_unix double precision NOT NULL,
    parked_unix double precision NOT NULL,
    PRIMARY KEY (org_id, workspace_id, user_id)
);
CREATE INDEX parked_member_by_user ON koder_id.parked_member (user_id, workspace_id);
CREATE INDEX parked_member_by_workspace ON koder_id.parked_member (workspace_id);
ALTER TABLE koder_id.parked_member ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
CREATE POLICY scope ON koder_id.parked_member
    USING (org_id = NULLIF(current_setting('app.current_org_id', true), '')::bigint)
    WITH CHECK (org_id = NULLIF(current_setting('app.current_org_id', true), '')::bigint);
CREATE POLICY own_or_granted ON koder_id.parked_member FOR SELECT
    USING (user_id = NULLIF(current_setting('app.current_user_id', true), '')::bigint
        OR workspace_id = ANY (NULLIF(current_setting('app.write_workspace_ids', true), '')::bigint[]));
CREATE POLICY crossing ON koder_id.parked_member TO koder_admin USING (true) WITH CHECK (true);
CREATE POLICY jobs ON koder_id.parked_member TO koder_jobs USING (true) WITH CHECK (true);
GRANT SELECT, INSERT ON koder_id.parked_member TO koder_app;
GRANT SELECT, INSERT, DELETE, UPDATE (role) ON koder_id.parked_member TO koder_admin;
GRANT SELECT, DELETE ON koder_id.parked_member TO koder_jobs;

-- system-wide: the ids of what was deleted along with a user or an org, and is restored or purged with it.
CREATE TABLE koder_id.deleted_along (
    id bigint,
    kind text,
    cause_id bigint NOT NULL,
    cause_kind text NOT NULL,
    PRIMARY KEY (id, kind)
);
CREATE INDEX deleted_along_by_cause ON koder_id.deleted_along (cause_id, cause_kind);
GRANT INSERT ON koder_id.deleted_along TO koder_app;
GRANT SELECT, INSERT, DELETE ON koder_id.deleted_along TO koder_admin;
GRANT SELECT, DELETE ON koder_id.deleted_along TO koder_jobs;

-- system-wide: the ids of what a purge has begun on. It can no longer be restored, and any replica finishes it.
CREATE TABLE koder_id.purging (
    id bigint,
    kind text,
    PRIMARY KEY (id, kind)
);
GRANT SELECT ON koder_id.purging TO koder_admin;
GRANT SELECT, INSERT, DELETE ON koder_id.purging TO koder_jobs;
