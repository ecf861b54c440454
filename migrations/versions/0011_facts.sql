-- With these, a user's memberships and the org of each are read from indexes alone.
CREATE INDEX IF NOT EXISTS workspace_member_roles ON koder_id.workspace_member (koder_user_id, workspace_id)
    INCLUDE (role);
DROP INDEX koder_id.workspace_member_by_user;
CREATE INDEX IF NOT EXISTS place_org ON koder_id.place (id) INCLUDE (kind, in_org);

-- Each function here runs as its caller, under the row policies, and decides nothing. Replicas of two
-- releases share them, so a change to what one returns may only add fields.
-- On Citus they run on the coordinator alone. Copying them to the worker nodes could need a superuser.
SELECT set_config('citus.enable_ddl_propagation', 'off', true);

-- Sets a scope for the transaction. On Citus, set_config() would not reach the worker nodes.
-- Callers assign its result, since PERFORM would start a query.
CREATE FUNCTION koder_id.set_scope(setting text, id bigint) RETURNS text LANGUAGE plpgsql AS $$
BEGIN
    IF current_setting('citus.propagate_set_commands', true) = 'local' THEN
        EXECUTE format('SET LOCAL %s = %L', setting, COALESCE(id::text, ''));
        RETURN id;
    END IF;
    RETURN set_config(setting, COALESCE(id::text, ''), true);
END $$;

-- Returns each org's rules as text, with one JSON rule on a line. An org with no rule is left out.
CREATE FUNCTION koder_id.read_policies(org_ids bigint[]) RETURNS jsonb LANGUAGE plpgsql
SET enable_seqscan = off SET jit = off SET extra_float_digits = 3 AS $$
DECLARE
    outer_org bigint := NULLIF(current_setting('app.current_org_id', true), '');
    scope text;
    org bigint;
    rules text;
    orgs text[] := '{}';
    texts text[] := '{}';
BEGIN
    FOREACH org IN ARRAY org_ids LOOP
        CONTINUE WHEN org::text = ANY (orgs);
        scope := koder_id.set_scope('app.current_org_id', org);
        SELECT string_agg(rule, E'\n' ORDER BY rule COLLATE "C") INTO rules FROM (
            SELECT NULLIF(concat_ws(E'\n',
                CASE WHEN max_token_life_seconds IS NOT NULL OR tenant_disabled THEN json_build_object(
                    'max_token_life', max_token_life_seconds, 'tenant_disabled', tenant_disabled) END,
                CASE WHEN admins_manage_workspaces THEN '{"admins_manage_workspaces": true}' END), '')
            FROM koder_id.org_setting WHERE org_id = org
            UNION ALL
            SELECT json_build_object('mfa_roles', roles, 'from_unix', from_unix)::text
            FROM koder_id.mfa_policy WHERE org_id = org AND cardinality(roles) > 0
            UNION ALL
            SELECT json_build_object('access', name, 'networks', networks, 'resources', resources)::text
            FROM koder_id.access_policy WHERE org_id = org
        ) AS found (rule);
        orgs := orgs || org::text;
        texts := texts || rules;
    END LOOP;
    scope := koder_id.set_scope('app.current_org_id', outer_org);
    RETURN jsonb_strip_nulls(jsonb_object(orgs, texts));
END $$;

-- Reads the facts for decisions about any number of users, each in that user's scope. It returns a row for each
-- ask, and then the policies. identity/server/access/facts.py describes both.
CREATE FUNCTION koder_id.read_facts(asks jsonb) RETURNS SETOF json LANGUAGE plpgsql
SET enable_seqscan = off SET jit = off SET extra_float_digits = 3 AS $$
DECLARE
    outer_user bigint := NULLIF(current_setting('app.current_user_id', true), '');
    outer_org bigint := NULLIF(current_setting('app.current_org_id', true), '');
    scope text;
    ask record;
    token json;
    has_system_scope boolean;
    system_org_id bigint;
    is_operator boolean;
    roles json;
    org_ids bigint[];
    workspace_ids bigint[];
    workspaces_read bigint;
    org bigint;
    lines text[];
    bindings text[];
    asked record;
    org_role text;
    workspace_role text;
    places json[];
    all_orgs bigint[] := '{}';
BEGIN
    FOR ask IN SELECT * FROM jsonb_to_recordset(asks) AS (user_id bigint, digest bytea, token_id bigint,
        jtis text[], client_id text, most_orgs integer, most_workspaces integer, most_bindings integer, places jsonb)
    LOOP
        IF ask.user_id = 0 THEN  -- An imported secret names no user. A later revision makes this table.
            SELECT account_id INTO ask.user_id FROM koder_id.imported_secret WHERE digest = ask.digest;
            IF NOT FOUND THEN
                RETURN NEXT NULL;
                CONTINUE;
            END IF;
        END IF;
        scope := koder_id.set_scope('app.current_user_id', ask.user_id);
        token := NULL;
        is_operator := false;
        IF ask.digest IS NOT NULL OR ask.token_id IS NOT NULL THEN
            IF ask.digest IS NOT NULL THEN
                SELECT id INTO ask.token_id FROM koder_id.token
                WHERE user_id = ask.user_id AND secret_hash = ask.digest;
            ELSIF ask.jtis IS NOT NULL THEN
                PERFORM FROM koder_id.revocation WHERE (kind = 'jti' AND subject = ANY (ask.jtis))
                    OR (kind = 'client' AND subject = ask.client_id);
                IF FOUND THEN
                    ask.token_id := NULL;
                END IF;
            END IF;
            IF ask.token_id IS NOT NULL THEN
                SELECT to_json(live), scopes || ' ' LIKE '%:system %' INTO token, has_system_scope FROM (
                    SELECT t.user_id, t.id AS token_id, t.kind, array_to_string(t.scopes, ' ') AS scopes,
                        t.created_unix, t.expires_unix, t.second_factor, t.device_id, t.rate_limit,
                        t.shared_rates, t.barred_in, t.blocked_in, t.confined_org_ids, t.confined_workspace_ids,
                        u.trusted, u.service_org_id
                    FROM koder_id.token t JOIN koder_id."user" u ON u.id = t.user_id
                    WHERE t.user_id = ask.user_id AND t.id = ask.token_id
                        AND t.revoked_unix IS NULL AND u.suspended_unix IS NULL AND u.deleted_unix IS NULL
                ) AS live;
            END IF;
            IF token IS NULL THEN  -- Anyone can name a user in a token, so nothing more is read for it.
                RETURN NEXT NULL;
                CONTINUE;
            ELSIF has_system_scope THEN
                SELECT system_org INTO system_org_id FROM koder_id.installation;
                PERFORM FROM koder_id.org_member WHERE org_id = system_org_id AND user_id = ask.user_id;
                is_operator := FOUND AND NOT token::jsonb -> 'blocked_in' @> to_jsonb(system_org_id);
            END IF;
        END IF;

        roles := NULL;
        bindings := '{}';
        -- On Citus a user's memberships lie on every shard, so there each place is read by itself.
        IF ask.most_orgs > 0 AND current_setting('citus.propagate_set_commands', true) IS DISTINCT FROM 'local'
        THEN
            -- The subqueries on place keep each of those lookups on its key, and behind the limit.
            SELECT o.ids, w.ids, w.read, json_build_array(o.ids, o.roles, w.ids, w.orgs, w.roles)
            INTO org_ids, workspace_ids, workspaces_read, roles
            FROM (
                SELECT array_agg(org_id) AS ids, array_agg(role) AS roles FROM (
                    SELECT org_id, role FROM koder_id.org_member WHERE user_id = ask.user_id
                    ORDER BY org_id LIMIT ask.most_orgs
                ) m WHERE (SELECT true FROM koder_id.place WHERE kind = 'org' AND id = m.org_id)
            ) o, LATERAL (
                SELECT count(*) AS read, array_agg(workspace_id) FILTER (WHERE in_org = ANY (o.ids)) AS ids,
                    array_agg(in_org) FILTER (WHERE in_org = ANY (o.ids)) AS orgs,
                    array_agg(role) FILTER (WHERE in_org = ANY (o.ids)) AS roles
                FROM (
                    SELECT workspace_id, role,
                        (SELECT in_org FROM koder_id.place WHERE kind = 'workspace' AND id = workspace_id)
                    FROM koder_id.workspace_member WHERE koder_user_id = ask.user_id
                    ORDER BY workspace_id LIMIT ask.most_workspaces
                ) m
            ) w;
            all_orgs := all_orgs || org_ids;
            -- A workspace is among the roles with its membership and all its bindings, or not at all.
            FOREACH org IN ARRAY COALESCE(org_ids, '{}') LOOP
                scope := set_config('app.current_org_id', org::text, true);
                CONTINUE WHEN NOT EXISTS (SELECT FROM koder_id.role_binding WHERE org_id = org);  -- A cheaper query.
                SELECT array_agg(line), workspace_ids || array_agg(workspace_id) INTO lines, workspace_ids FROM (
                    SELECT line, workspace_id FROM koder_id.binding_line
                    WHERE org_id = org AND user_id = ask.user_id AND project_id IS NULL
                        AND (workspace_id = ANY (workspace_ids) OR (workspaces_read < ask.most_workspaces
                            AND (SELECT true FROM koder_id.place WHERE kind = 'workspace' AND id = workspace_id)))
                    LIMIT ask.most_bindings + 1
                ) held;
                bindings := bindings || lines;
                IF cardinality(bindings) > ask.most_bindings THEN
                    roles := json_build_array(roles -> 0, roles -> 1, NULL, NULL, NULL);
                    workspace_ids := NULL;
                    bindings := '{}';
                    EXIT;
                END IF;
            END LOOP;
        END IF;

        places := '{}';
        FOR asked IN SELECT * FROM jsonb_to_recordset(ask.places)
            AS (kind text, id bigint, org bigint, workspace bigint)
        LOOP
            CONTINUE WHEN roles IS NOT NULL AND asked.id = ANY (
                CASE asked.kind WHEN 'org' THEN org_ids WHEN 'workspace' THEN workspace_ids END);
            IF asked.org IS NULL THEN
                SELECT in_org, in_workspace INTO asked.org, asked.workspace FROM koder_id.place
                WHERE kind = asked.kind AND id = asked.id;
                CONTINUE WHEN NOT FOUND;
            END IF;
            SELECT role INTO org_role FROM koder_id.org_member WHERE org_id = asked.org AND user_id = ask.user_id;
            workspace_role := NULL;
            lines := NULL;
            IF FOUND THEN
                all_orgs := all_orgs || asked.org;
                IF asked.workspace > 0 THEN
                    SELECT role INTO workspace_role FROM koder_id.workspace_member
                    WHERE workspace_id = asked.workspace AND koder_user_id = ask.user_id;
                    scope := koder_id.set_scope('app.current_org_id', asked.org);
                    -- Most workspaces have no binding, and this query is much cheaper than the next.
                    PERFORM FROM koder_id.role_binding WHERE org_id = asked.org AND workspace_id = asked.workspace
                    LIMIT 1;
                    IF FOUND THEN
                        -- These are the lines of binding_line. Citus asks one shard only if the subquery names the org too.
                        SELECT array_agg(concat_ws(' ', id, org_id, workspace_id, COALESCE(project_id, 0),
                            COALESCE(group_id, 0), COALESCE(custom_role_id, 0), COALESCE(expires_unix, 'Infinity'),
                            COALESCE(h.role, (SELECT array_to_string(scopes, ' ') FROM koder_id.custom_role r
                                WHERE r.org_id = asked.org AND r.id = h.custom_role_id))))
                        INTO lines FROM koder_id.held_binding h
                        WHERE org_id = asked.org AND user_id = ask.user_id AND workspace_id = asked.workspace
                            AND (project_id IS NULL OR (asked.kind = 'project' AND project_id = asked.id));
                    END IF;
                END IF;
            END IF;
            places := places
                || json_build_array(asked.kind, asked.id, asked.org, asked.workspace, org_role, workspace_role, lines);
        END LOOP;
        RETURN NEXT json_build_object('token', token, 'operator', is_operator, 'roles', roles, 'bindings', bindings,
            'places', places);
    END LOOP;
    scope := koder_id.set_scope('app.current_org_id', outer_org);
    scope := koder_id.set_scope('app.current_user_id', outer_user);
    RETURN NEXT CASE WHEN all_orgs = '{}' THEN '{}' ELSE koder_id.read_policies(all_orgs) END;
END $$;

-- For the `bindings` form of row policy: the live workspaces and projects in which a binding gives the user of
-- the tenant scope the right to read, or to write. A custom role counts only for the resource that is named.
CREATE FUNCTION koder_id.bound_places(to_write boolean, resource text)
RETURNS TABLE (workspace_id bigint, project_id bigint) LANGUAGE plpgsql STABLE ROWS 10
SET enable_seqscan = off SET jit = off AS $$
DECLARE
    tenant bigint := NULLIF(current_setting('app.current_tenant_id', true), '');
    outer_user bigint := NULLIF(current_setting('app.current_user_id', true), '');
    outer_org bigint := NULLIF(current_setting('app.current_org_id', true), '');
    enough text[] := ARRAY['admin:' || resource, 'write:' || resource, CASE WHEN NOT to_write THEN 'read:' || resource END];
    scope text;
    org bigint;
BEGIN
    scope := koder_id.set_scope('app.current_user_id', tenant);
    FOREACH org IN ARRAY ARRAY(SELECT org_id FROM koder_id.org_member WHERE user_id = tenant) LOOP
        scope := koder_id.set_scope('app.current_org_id', org);
        RETURN QUERY SELECT h.workspace_id, h.project_id FROM koder_id.held_binding h
        WHERE h.org_id = org AND h.user_id = tenant
            AND COALESCE(h.expires_unix, 'Infinity') > extract(epoch FROM statement_timestamp())
            AND COALESCE(h.role <> 'viewer' OR (h.role = 'viewer' AND NOT to_write), (
                SELECT scopes && enough FROM koder_id.custom_role r WHERE r.org_id = org AND r.id = h.custom_role_id))
            AND (SELECT true FROM koder_id.place p WHERE p.id = COALESCE(h.project_id, h.workspace_id)
                AND p.kind = CASE WHEN h.project_id IS NULL THEN 'workspace' ELSE 'project' END);
    END LOOP;
    scope := koder_id.set_scope('app.current_org_id', outer_org);
    scope := koder_id.set_scope('app.current_user_id', outer_user);
END $$;

-- Takes the lock of the org that a place is in, and returns whether it did. If `member` is given and is not
-- in that org, it returns NULL: waiting would show an outsider that the org exists, and delay its members.
CREATE FUNCTION koder_id.lock_org_of(place_kind text, place_id bigint, member bigint, wait boolean) RETURNS boolean
LANGUAGE plpgsql AS $$
DECLARE
    org bigint;
BEGIN
    SELECT in_org INTO org FROM koder_id.place WHERE kind = place_kind AND id = place_id;
    IF FOUND AND member IS NOT NULL THEN
        PERFORM FROM koder_id.org_member WHERE org_id = org AND user_id = member;
    END IF;
    IF NOT FOUND THEN
        RETURN NULL;
    ELSIF NOT wait THEN
        RETURN pg_try_advisory_xact_lock(-org);
    END IF;
    PERFORM pg_advisory_xact_lock(-org);
    RETURN true;
END $$;

-- Writes a change's event and its audit row. If the audit row fails it returns the cause, and the transaction goes on.
CREATE FUNCTION koder_id.record_change(home bigint, row_id bigint, actor bigint, target bigint, org bigint,
    token bigint, row_action text, row_resource text, row_resource_id bigint, row_payload jsonb, event_id bigint,
    event_unix double precision)
RETURNS text LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO koder_id.event
        (home_id, id, actor_user_id, target_user_id, org_id, action, resource, resource_id, payload, created_unix)
    VALUES (home, event_id, actor, target, org, row_action, row_resource, row_resource_id, row_payload, event_unix);
    BEGIN
        INSERT INTO koder_id.audit_log
            (home_id, id, actor_user_id, target_user_id, org_id, action, resource, resource_id, payload, token_id)
        VALUES (home, row_id, actor, target, org, row_action, row_resource, row_resource_id, row_payload, token);
    EXCEPTION WHEN OTHERS OR query_canceled THEN
        RETURN SQLERRM;
    END;
    RETURN NULL;
END $$;

-- Writes a batch of audit rows, all or none. If that fails it returns the cause, and the transaction goes on.
CREATE FUNCTION koder_id.try_audit(homes bigint[], ids bigint[], actors bigint[], targets bigint[], orgs bigint[],
    actions text[], resources text[], resource_ids bigint[], payloads jsonb[], tokens bigint[])
RETURNS text LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO koder_id.audit_log
        (home_id, id, actor_user_id, target_user_id, org_id, action, resource, resource_id, payload, token_id)
    SELECT * FROM unnest(homes, ids, actors, targets, orgs, actions, resources, resource_ids, payloads, tokens)
    ON CONFLICT DO NOTHING;  -- This keeps Citus from using COPY, which row-level security refuses.
    RETURN NULL;
EXCEPTION WHEN OTHERS OR query_canceled THEN
    RETURN SQLERRM;
END $$;

REVOKE ALL ON FUNCTION koder_id.set_scope, koder_id.read_policies, koder_id.read_facts, koder_id.lock_org_of,
    koder_id.try_audit, koder_id.record_change, koder_id.bound_places FROM PUBLIC;
GRANT EXECUTE ON FUNCTION koder_id.set_scope, koder_id.read_policies, koder_id.read_facts, koder_id.lock_org_of,
    koder_id.try_audit, koder_id.record_change, koder_id.bound_places TO koder_app, koder_admin, koder_jobs;
SELECT set_config('citus.enable_ddl_propagation', 'on', true);
