CREATE TABLE koder_id.org (
    id bigint PRIMARY KEY,
    tenant_id uuid NOT NULL DEFAULT gen_random_uuid(),
    slug text NOT NULL,
    display_name text NOT NULL,
    created_unix double precision NOT NULL,
    deleted_unix double precision
);
CREATE INDEX org_deleted ON koder_id.org (id) WHERE deleted_unix IS NOT NULL;
ALTER TABLE koder_id.org ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
CREATE POLICY scope ON koder_id.org
    USING (id = NULLIF(current_setting('app.current_org_id', true), '')::bigint)
    WITH CHECK (id = NULLIF(current_setting('app.current_org_id', true), '')::bigint);
CREATE POLICY listed ON koder_id.org FOR SELECT
    USING (id = ANY (NULLIF(current_setting('app.visible_org_ids', true), '')::bigint[]));
CREATE POLICY crossing ON koder_id.org TO koder_admin USING (true) WITH CHECK (true);
CREATE POLICY jobs ON koder_id.org TO koder_jobs USING (true) WITH CHECK (true);
GRANT SELECT, INSERT, UPDATE (slug, display_name, deleted_unix) ON koder_id.org TO koder_app, koder_admin;
GRANT SELECT, DELETE ON koder_id.org TO koder_jobs;

CREATE TABLE koder_id.org_member (
    org_id bigint REFERENCES koder_id.org (id),
    user_id bigint,
    role text NOT NULL CONSTRAINT org_member_role CHECK (role IN ('viewer', 'member', 'admin', 'owner')),
    joined_unix double precision NOT NULL,
    PRIMARY KEY (org_id, user_id)
);
CREATE INDEX org_member_by_user ON koder_id.org_member (user_id, org_id);
CREATE INDEX org_member_owners ON koder_id.org_member (org_id) WHERE role = 'owner';
ALTER TABLE koder_id.org_member ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
CREATE POLICY scope ON koder_id.org_member
    USING (org_id = NULLIF(current_setting('app.current_org_id', true), '')::bigint)
    WITH CHECK (org_id = NULLIF(current_setting('app.current_org_id', true), '')::bigint);
CREATE POLICY own_or_listed ON koder_id.org_member FOR SELECT
    USING (user_id = NULLIF(current_setting('app.current_user_id', true), '')::bigint
        OR org_id = ANY (NULLIF(current_setting('app.visible_org_ids', true), '')::bigint[]));
CREATE POLICY crossing ON koder_id.org_member TO koder_admin USING (true) WITH CHECK (true);
CREATE POLICY jobs ON koder_id.org_member TO koder_jobs USING (true) WITH CHECK (true);
GRANT SELECT, INSERT, DELETE, UPDATE (role) ON koder_id.org_member TO koder_app, koder_admin;
GRANT SELECT, DELETE ON koder_id.org_member TO koder_jobs;

CREATE TABLE koder_id.org_setting (
    org_id bigint PRIMARY KEY REFERENCES koder_id.org (id),
    retention_seconds double precision,
    max_token_life_seconds double precision,
    -- Follows the status of the org's tenant, so that Check need not read the registry.
    tenant_disabled boolean NOT NULL DEFAULT false
);
ALTER TABLE koder_id.org_setting ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
CREATE POLICY scope ON koder_id.org_setting
    USING (org_id = NULLIF(current_setting('app.current_org_id', true), '')::bigint)
    WITH CHECK (org_id = NULLIF(current_setting('app.current_org_id', true), '')::bigint);
CREATE POLICY listed ON koder_id.org_setting FOR SELECT
    USING (org_id = ANY (NULLIF(current_setting('app.visible_org_ids', true), '')::bigint[]));
CREATE POLICY crossing ON koder_id.org_setting TO koder_admin USING (true) WITH CHECK (true);
CREATE POLICY jobs ON koder_id.org_setting TO koder_jobs USING (true) WITH CHECK (true);
GRANT SELECT, INSERT, UPDATE (retention_seconds, max_token_life_seconds) ON koder_id.org_setting TO koder_app;
GRANT SELECT, INSERT, UPDATE (retention_seconds, max_token_life_seconds, tenant_disabled)
    ON koder_id.org_setting TO koder_admin;
GRANT SELECT, DELETE ON koder_id.org_setting TO koder_jobs;

CREATE TABLE koder_id.mfa_policy (
    org_id bigint PRIMARY KEY REFERENCES koder_id.org (id),
    roles text[] NOT NULL,
    from_unix double precision
);
ALTER TABLE koder_id.mfa_policy ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
CREATE POLICY scope ON koder_id.mfa_policy
    USING (org_id = NULLIF(current_setting('app.current_org_id', true), '')::bigint)
    WITH CHECK (org_id = NULLIF(current_setting('app.current_org_id', true), '')::bigint);
CREATE POLICY listed ON koder_id.mfa_policy FOR SELECT
    USING (org_id = ANY (NULLIF(current_setting('app.visible_org_ids', true), '')::bigint[]));
CREATE POLICY crossing ON koder_id.mfa_policy TO koder_admin USING (true) WITH CHECK (true);
CREATE POLICY jobs ON koder_id.mfa_policy TO koder_jobs USING (true) WITH CHECK (true);
GRANT SELECT, INSERT, UPDATE (roles, from_unix) ON koder_id.mfa_policy TO koder_app, koder_admin;
GRANT SELECT, DELETE ON koder_id.mfa_policy TO koder_jobs;

CREATE TABLE koder_id.access_policy (
    org_id bigint REFERENCES koder_id.org (id),
    id bigint,
    name text NOT NULL,
    networks text[] NOT NULL,
    resources text[] NOT NULL,
    created_unix double precision NOT NULL,
    PRIMARY KEY (org_id, id)
);
ALTER TABLE koder_id.access_policy ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
CREATE POLICY scope ON koder_id.access_policy
    USING (org_id = NULLIF(current_setting('app.current_org_id', true), '')::bigint)
    WITH CHECK (org_id = NULLIF(current_setting('app.current_org_id', true), '')::bigint);
CREATE POLICY listed ON koder_id.access_policy FOR SELECT
    USING (org_id = ANY (NULLIF(current_setting('app.visible_org_ids', true), '')::bigint[]));
CREATE POLICY crossing ON koder_id.access_policy TO koder_admin USING (true) WITH CHECK (true);
CREATE POLICY jobs ON koder_id.access_policy TO koder_jobs USING (true) WITH CHECK (true);
GRANT SELECT, INSERT, DELETE, UPDATE (name, networks, resources)
    ON koder_id.access_policy TO koder_app, koder_admin;
GRANT SELECT, DELETE ON koder_id.access_policy TO koder_jobs;

CREATE TABLE koder_id.workspace (
    id bigint PRIMARY KEY,
    org_id bigint NOT NULL,
    slug text NOT NULL,
    display_name text NOT NULL,
    owner_id bigint NOT NULL,
    created_unix double precision NOT NULL,
    deleted_unix double precision
);
CREATE INDEX workspace_by_org ON koder_id.workspace (org_id, id);
CREATE INDEX workspace_deleted ON koder_id.workspace (id) WHERE deleted_unix IS NOT NULL;
-- So that a page of an org's workspaces does not wade through those that await the purge.
CREATE INDEX workspace_live_by_org ON koder_id.workspace (org_id, id) WHERE deleted_unix IS NULL;
-- For the purge to blank a user's id, and the export to find it.
CREATE INDEX workspace_by_owner ON koder_id.workspace (owner_id, id);
ALTER TABLE koder_id.workspace ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
CREATE POLICY scope ON koder_id.workspace
    USING (org_id = NULLIF(current_setting('app.current_org_id', true), '')::bigint)
    WITH CHECK (org_id = NULLIF(current_setting('app.current_org_id', true), '')::bigint);
CREATE POLICY granted ON koder_id.workspace FOR SELECT
    USING (id = ANY (NULLIF(current_setting('app.read_workspace_ids', true), '')::bigint[]));
CREATE POLICY crossing ON koder_id.workspace TO koder_admin USING (true) WITH CHECK (true);
CREATE POLICY jobs ON koder_id.workspace TO koder_jobs USING (true) WITH CHECK (true);
GRANT SELECT, INSERT, UPDATE (slug, display_name, owner_id, deleted_unix)
    ON koder_id.workspace TO koder_app, koder_admin;
GRANT SELECT, DELETE, UPDATE (owner_id) ON koder_id.workspace TO koder_jobs;

-- The only source of workspace access. Its policies compare columns with settings and read no table.
CREATE TABLE koder_id.workspace_member (
    workspace_id bigint REFERENCES koder_id.workspace (id),
    koder_user_id bigint,
    role text NOT NULL CONSTRAINT workspace_member_role CHECK (role IN ('viewer', 'member', 'admin', 'owner')),
    joined_unix double precision NOT NULL,
    PRIMARY KEY (workspace_id, koder_user_id)
);
CREATE INDEX workspace_member_by_user ON koder_id.workspace_member (koder_user_id, workspace_id);
CREATE UNIQUE INDEX workspace_member_one_owner ON koder_id.workspace_member (workspace_id) WHERE role = 'owner';
ALTER TABLE koder_id.workspace_member ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
CREATE POLICY scope ON koder_id.workspace_member
    USING (workspace_id = ANY (NULLIF(current_setting('app.write_workspace_ids', true), '')::bigint[]))
    WITH CHECK (workspace_id = ANY (NULLIF(current_setting('app.write_workspace_ids', true), '')::bigint[]));
CREATE POLICY own_or_granted ON koder_id.workspace_member FOR SELECT
    USING (koder_user_id = NULLIF(current_setting('app.current_user_id', true), '')::bigint
        OR koder_user_id = NULLIF(current_setting('app.current_tenant_id', true), '')::bigint
        OR workspace_id = ANY (NULLIF(current_setting('app.read_workspace_ids', true), '')::bigint[]));
CREATE POLICY crossing ON koder_id.workspace_member TO koder_admin USING (true) WITH CHECK (true);
CREATE POLICY jobs ON koder_id.workspace_member TO koder_jobs USING (true) WITH CHECK (true);
GRANT SELECT, INSERT, DELETE, UPDATE (role) ON koder_id.workspace_member TO koder_app, koder_admin;
GRANT SELECT, DELETE ON koder_id.workspace_member TO koder_jobs;

CREATE TABLE koder_id.project (
    workspace_id bigint REFERENCES koder_id.workspace (id),
    id bigint,
    org_id bigint NOT NULL,
    slug text NOT NULL,
    display_name text NOT NULL,
    created_unix double precision NOT NULL,
    deleted_unix double precision,
    PRIMARY KEY (workspace_id, id)
);
-- Unique, so that a service which shares the database can reference it.
CREATE UNIQUE INDEX project_by_id ON koder_id.project (id);
CREATE INDEX project_by_org ON koder_id.project (org_id);
CREATE INDEX project_deleted ON koder_id.project (id) WHERE deleted_unix IS NOT NULL;
ALTER TABLE koder_id.project ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
CREATE POLICY scope ON koder_id.project
    USING (org_id = NULLIF(current_setting('app.current_org_id', true), '')::bigint)
    WITH CHECK (org_id = NULLIF(current_setting('app.current_org_id', true), '')::bigint);
CREATE POLICY granted ON koder_id.project FOR SELECT
    USING (workspace_id = ANY (NULLIF(current_setting('app.read_workspace_ids', true), '')::bigint[]));
CREATE POLICY crossing ON koder_id.project TO koder_admin USING (true) WITH CHECK (true);
CREATE POLICY jobs ON koder_id.project TO koder_jobs USING (true) WITH CHECK (true);
GRANT SELECT, INSERT, UPDATE (slug, display_name, deleted_unix) ON koder_id.project TO koder_app, koder_admin;
GRANT SELECT, DELETE ON koder_id.project TO koder_jobs;

-- A row goes when its invitation is accepted, declined or revoked, so it is single use.
CREATE TABLE koder_id.invitation (
    org_id bigint,
    id bigint,
    workspace_id bigint,
    -- The inviter: whoever was given the present code.
    user_id bigint NOT NULL,
    -- The inviter was an operator who gave a reason, and need not be a member.
    crossed boolean NOT NULL,
    email text NOT NULL,
    role text NOT NULL CONSTRAINT invitation_role CHECK (role IN ('viewer', 'member', 'admin', 'owner')),
    -- Whether it can bring someone into the org.
    admits boolean NOT NULL,
    -- Null once the person at that address has been removed.
    code_hash bytea,
    created_unix double precision NOT NULL,
    expires_unix double precision NOT NULL,
    PRIMARY KEY (org_id, id),
    CONSTRAINT invitation_code_is_unique UNIQUE (org_id, code_hash)
);
-- Calls compare addresses in this collation, so that the planner cannot lead them through other orgs' rows
-- by invitation_by_email, which is for the purge.
CREATE INDEX invitation_by_place ON koder_id.invitation (org_id, email COLLATE "C", workspace_id);
CREATE INDEX invitation_by_workspace ON koder_id.invitation (workspace_id, org_id, id);
CREATE INDEX invitation_by_inviter ON koder_id.invitation (user_id);
CREATE INDEX invitation_by_email ON koder_id.invitation (email);
CREATE INDEX invitation_by_expiry ON koder_id.invitation (expires_unix);
ALTER TABLE koder_id.invitation ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
CREATE POLICY scope ON koder_id.invitation
    USING (org_id = NULLIF(current_setting('app.current_org_id', true), '')::bigint)
    WITH CHECK (org_id = NULLIF(current_setting('app.current_org_id', true), '')::bigint);
CREATE POLICY own_or_granted ON koder_id.invitation FOR SELECT
    USING (user_id = NULLIF(current_setting('app.current_user_id', true), '')::bigint
        OR workspace_id = ANY (NULLIF(current_setting('app.read_workspace_ids', true), '')::bigint[]));
CREATE POLICY crossing ON koder_id.invitation TO koder_admin USING (true) WITH CHECK (true);
CREATE POLICY jobs ON koder_id.invitation TO koder_jobs USING (true) WITH CHECK (true);
GRANT SELECT, INSERT, DELETE, UPDATE (code_hash) ON koder_id.invitation TO koder_app, koder_admin;
GRANT SELECT, DELETE ON koder_id.invitation TO koder_jobs;
