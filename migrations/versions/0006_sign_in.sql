-- A crossing can read and remove these rows, and can never add a factor.
CREATE TABLE koder_id.otp_factor (
    user_id bigint REFERENCES koder_id."user" (id),
    id bigint,
    method text NOT NULL CONSTRAINT otp_factor_method CHECK (method IN ('phone', 'totp')),
    created_unix double precision NOT NULL,
    -- When an enrolment lapses. Null once it is confirmed.
    expires_unix double precision,
    -- In E.164, with the code that was last sent to it.
    phone_number text,
    code_hash bytea,
    code_expires_unix double precision,
    code_tries integer NOT NULL DEFAULT 0,
    -- Encrypted, with the last time step that passed.
    totp_secret bytea,
    totp_step integer NOT NULL DEFAULT 0,
    PRIMARY KEY (user_id, id)
);
CREATE UNIQUE INDEX otp_factor_one_of_each ON koder_id.otp_factor (user_id, method, (expires_unix IS NULL));
CREATE INDEX otp_factor_by_expiry ON koder_id.otp_factor (expires_unix) WHERE expires_unix IS NOT NULL;
ALTER TABLE koder_id.otp_factor ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
CREATE POLICY scope ON koder_id.otp_factor
    USING (user_id = NULLIF(current_setting('app.current_user_id', true), '')::bigint)
    WITH CHECK (user_id = NULLIF(current_setting('app.current_user_id', true), '')::bigint);
CREATE POLICY crossing ON koder_id.otp_factor TO koder_admin USING (true) WITH CHECK (true);
CREATE POLICY jobs ON koder_id.otp_factor TO koder_jobs USING (true) WITH CHECK (true);
GRANT SELECT, INSERT, DELETE, UPDATE (expires_unix, code_hash, code_expires_unix, code_tries, totp_step)
    ON koder_id.otp_factor TO koder_app;
GRANT SELECT, DELETE ON koder_id.otp_factor TO koder_admin, koder_jobs;

-- A row goes when its code is used.
CREATE TABLE koder_id.otp_recovery_code (
    user_id bigint REFERENCES koder_id."user" (id),
    code_hash bytea,
    PRIMARY KEY (user_id, code_hash)
);
ALTER TABLE koder_id.otp_recovery_code ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
CREATE POLICY scope ON koder_id.otp_recovery_code
    USING (user_id = NULLIF(current_setting('app.current_user_id', true), '')::bigint)
    WITH CHECK (user_id = NULLIF(current_setting('app.current_user_id', true), '')::bigint);
CREATE POLICY crossing ON koder_id.otp_recovery_code TO koder_admin USING (true) WITH CHECK (true);
CREATE POLICY jobs ON koder_id.otp_recovery_code TO koder_jobs USING (true) WITH CHECK (true);
GRANT SELECT, INSERT, DELETE ON koder_id.otp_recovery_code TO koder_app;
GRANT SELECT, DELETE ON koder_id.otp_recovery_code TO koder_admin, koder_jobs;

-- The limit on guesses is counted here, so that it survives the loss of Redis's data.
CREATE TABLE koder_id.otp_failure (
    user_id bigint REFERENCES koder_id."user" (id),
    id bigint,
    created_unix double precision NOT NULL,
    PRIMARY KEY (user_id, id)
);
CREATE INDEX otp_failure_by_age ON koder_id.otp_failure (created_unix);
ALTER TABLE koder_id.otp_failure ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
CREATE POLICY scope ON koder_id.otp_failure
    USING (user_id = NULLIF(current_setting('app.current_user_id', true), '')::bigint)
    WITH CHECK (user_id = NULLIF(current_setting('app.current_user_id', true), '')::bigint);
CREATE POLICY crossing ON koder_id.otp_failure TO koder_admin USING (true) WITH CHECK (true);
CREATE POLICY jobs ON koder_id.otp_failure TO koder_jobs USING (true) WITH CHECK (true);
GRANT SELECT, INSERT ON koder_id.otp_failure TO koder_app;
GRANT SELECT, DELETE ON koder_id.otp_failure TO koder_admin, koder_jobs;

CREATE TABLE koder_id.qr_session (
    user_id bigint REFERENCES koder_id."user" (id),
    id bigint,
    state text NOT NULL
        CONSTRAINT qr_session_state CHECK (state IN ('waiting', 'claimed', 'approved', 'denied', 'redeemed')),
    payload_hash bytea NOT NULL,
    created_unix double precision NOT NULL,
    expires_unix double precision NOT NULL,
    -- What is asking. Set by the claim.
    claim_hash bytea,
    confirmation_code text NOT NULL DEFAULT '',
    name text NOT NULL DEFAULT '',
    platform text NOT NULL DEFAULT '',
    address text NOT NULL DEFAULT '',
    requested_scopes text[] NOT NULL DEFAULT '{}',
    -- The approver's token, and the one that will be minted from it. Set by the approval.
    parent_id bigint NOT NULL DEFAULT 0,
    granted_scopes text[] NOT NULL DEFAULT '{}',
    token_expires_unix double precision NOT NULL DEFAULT 0,
    second_factor boolean NOT NULL DEFAULT false,
    rate_limit integer NOT NULL DEFAULT 0,
    -- Set once it is redeemed.
    device_id bigint,
    PRIMARY KEY (user_id, id)
);
CREATE INDEX qr_session_by_expiry ON koder_id.qr_session (expires_unix);
ALTER TABLE koder_id.qr_session ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
CREATE POLICY scope ON koder_id.qr_session
    USING (user_id = NULLIF(current_setting('app.current_user_id', true), '')::bigint)
    WITH CHECK (user_id = NULLIF(current_setting('app.current_user_id', true), '')::bigint);
CREATE POLICY crossing ON koder_id.qr_session TO koder_admin USING (true) WITH CHECK (true);
CREATE POLICY jobs ON koder_id.qr_session TO koder_jobs USING (true) WITH CHECK (true);
GRANT SELECT, INSERT, UPDATE (state, expires_unix, claim_hash, confirmation_code, name, platform, address,
    requested_scopes, parent_id, granted_scopes, token_expires_unix, second_factor, rate_limit, device_id)
    ON koder_id.qr_session TO koder_app, koder_admin;
GRANT SELECT, DELETE ON koder_id.qr_session TO koder_jobs;

-- system-wide: the keys that sign this deployment's JWTs, with their private halves encrypted.
CREATE TABLE koder_id.signing_key (
    kid text PRIMARY KEY,
    jwk jsonb NOT NULL,
    encrypted bytea NOT NULL,
    signs_unix double precision NOT NULL,
    -- When it stops being published. Set once it has a successor.
    ends_unix double precision
);
GRANT SELECT ON koder_id.signing_key TO koder_app;
GRANT SELECT, INSERT, DELETE, UPDATE (ends_unix) ON koder_id.signing_key TO koder_admin;
GRANT SELECT, INSERT, DELETE ON koder_id.signing_key TO koder_jobs;

-- system-wide: the JWTs and SSO clients that are refused, whoever holds them.
CREATE TABLE koder_id.revocation (
    kind text CONSTRAINT revocation_kind CHECK (kind IN ('jti', 'client')),
    subject text,
    created_unix double precision NOT NULL,
    -- When the entry is no longer needed, and is swept.
    expires_unix double precision,
    PRIMARY KEY (kind, subject)
);
CREATE INDEX revocation_by_expiry ON koder_id.revocation (expires_unix);
GRANT SELECT ON koder_id.revocation TO koder_app;
GRANT SELECT, INSERT, DELETE ON koder_id.revocation TO koder_admin, koder_jobs;

-- system-wide: the applications that any user may sign in to. Operators register them.
CREATE TABLE koder_id.sso_client (
    client_id text PRIMARY KEY,
    display_name text NOT NULL,
    redirect_uris text[] NOT NULL,
    allowed_scopes text[] NOT NULL,
    audience text NOT NULL,
    -- Null for a public client.
    secret_hash bytea,
    created_unix double precision NOT NULL
);
GRANT SELECT ON koder_id.sso_client TO koder_app;
GRANT SELECT, INSERT, DELETE, UPDATE (display_name, redirect_uris, allowed_scopes, secret_hash)
    ON koder_id.sso_client TO koder_admin;

CREATE TABLE koder_id.sso_grant (
    user_id bigint REFERENCES koder_id."user" (id),
    id bigint,
    client_id text NOT NULL,
    scopes text[] NOT NULL,
    created_unix double precision NOT NULL,
    PRIMARY KEY (user_id, id),
    CONSTRAINT sso_grant_one_for_a_client UNIQUE (user_id, client_id)
);
ALTER TABLE koder_id.sso_grant ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
CREATE POLICY scope ON koder_id.sso_grant
    USING (user_id = NULLIF(current_setting('app.current_user_id', true), '')::bigint)
    WITH CHECK (user_id = NULLIF(current_setting('app.current_user_id', true), '')::bigint);
CREATE POLICY crossing ON koder_id.sso_grant TO koder_admin USING (true) WITH CHECK (true);
CREATE POLICY jobs ON koder_id.sso_grant TO koder_jobs USING (true) WITH CHECK (true);
GRANT SELECT, INSERT, DELETE, UPDATE (scopes) ON koder_id.sso_grant TO koder_app;
GRANT SELECT, DELETE ON koder_id.sso_grant TO koder_admin, koder_jobs;

-- Its id is that of a token, and it is over when that token is.
CREATE TABLE koder_id.sso_session (
    user_id bigint REFERENCES koder_id."user" (id),
    id bigint,
    client_id text NOT NULL,
    scopes text[] NOT NULL,
    code_hash bytea NOT NULL,
    code_challenge bytea NOT NULL,
    redirect_uri text NOT NULL,
    nonce text NOT NULL,
    -- When the code was traded. Until then the row and its token expire with the code, and after it at ends_unix.
    started_unix double precision,
    expires_unix double precision NOT NULL,
    ends_unix double precision NOT NULL,
    PRIMARY KEY (user_id, id),
    CONSTRAINT sso_code_is_unique UNIQUE (user_id, code_hash)
);
CREATE INDEX sso_session_by_expiry ON koder_id.sso_session (expires_unix);
ALTER TABLE koder_id.sso_session ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
CREATE POLICY scope ON koder_id.sso_session
    USING (user_id = NULLIF(current_setting('app.current_user_id', true), '')::bigint)
    WITH CHECK (user_id = NULLIF(current_setting('app.current_user_id', true), '')::bigint);
CREATE POLICY crossing ON koder_id.sso_session TO koder_admin USING (true) WITH CHECK (true);
CREATE POLICY jobs ON koder_id.sso_session TO koder_jobs USING (true) WITH CHECK (true);
GRANT SELECT, INSERT, UPDATE (started_unix, expires_unix) ON koder_id.sso_session TO koder_app;
GRANT SELECT, DELETE ON koder_id.sso_session TO koder_admin, koder_jobs;

-- A used one stays for as long as its session could last, so that its reuse is noticed.
CREATE TABLE koder_id.sso_refresh_token (
    user_id bigint REFERENCES koder_id."user" (id),
    secret_hash bytea,
    session_id bigint NOT NULL,
    used_unix double precision,
    expires_unix double precision NOT NULL,
    PRIMARY KEY (user_id, secret_hash)
);
CREATE INDEX sso_refresh_token_by_expiry ON koder_id.sso_refresh_token (expires_unix);
ALTER TABLE koder_id.sso_refresh_token ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
CREATE POLICY scope ON koder_id.sso_refresh_token
    USING (user_id = NULLIF(current_setting('app.current_user_id', true), '')::bigint)
    WITH CHECK (user_id = NULLIF(current_setting('app.current_user_id', true), '')::bigint);
CREATE POLICY crossing ON koder_id.sso_refresh_token TO koder_admin USING (true) WITH CHECK (true);
CREATE POLICY jobs ON koder_id.sso_refresh_token TO koder_jobs USING (true) WITH CHECK (true);
GRANT SELECT, INSERT, UPDATE (used_unix) ON koder_id.sso_refresh_token TO koder_app;
GRANT SELECT, DELETE ON koder_id.sso_refresh_token TO koder_admin, koder_jobs;

-- system-wide: the identity providers that operators trust for the whole deployment.
CREATE TABLE koder_id.trusted_issuer (
    issuer text PRIMARY KEY,
    audiences text[] NOT NULL,
    -- One of these two is empty. The keys are public.
    jwks_url text NOT NULL,
    jwks text NOT NULL
);
GRANT SELECT ON koder_id.trusted_issuer TO koder_app;
GRANT SELECT, INSERT, DELETE, UPDATE (audiences, jwks_url, jwks) ON koder_id.trusted_issuer TO koder_admin;

-- system-wide: hashes of used ID tokens, which must stay used whichever account their subject is linked to.
CREATE TABLE koder_id.spent_id_token (
    digest bytea PRIMARY KEY,
    ends_unix double precision NOT NULL
);
CREATE INDEX spent_id_token_by_end ON koder_id.spent_id_token (ends_unix);
GRANT SELECT, INSERT ON koder_id.spent_id_token TO koder_app, koder_admin;
GRANT SELECT, DELETE ON koder_id.spent_id_token TO koder_jobs;

-- system-wide: the user behind the hash of each issuer and subject, needed before a scope is known.
CREATE TABLE koder_id.linked_subject (
    digest bytea CONSTRAINT subject_has_one_account UNIQUE,
    -- It is no scope. As part of the key, it makes the purge remove the row.
    account_id bigint,
    PRIMARY KEY (account_id, digest)
);
GRANT SELECT, INSERT, DELETE ON koder_id.linked_subject TO koder_app, koder_admin;
GRANT SELECT, DELETE ON koder_id.linked_subject TO koder_jobs;

CREATE TABLE koder_id.identity_link (
    user_id bigint REFERENCES koder_id."user" (id),
    id bigint,
    issuer text NOT NULL,
    subject text NOT NULL,
    -- False if a token with no second factor made the link, which must not gain one through it.
    second_factor_counts boolean NOT NULL,
    created_unix double precision NOT NULL,
    -- The user's own token that made the link, or 0. A leak report on it removes the link.
    token_id bigint NOT NULL,
    PRIMARY KEY (user_id, id)
);
ALTER TABLE koder_id.identity_link ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
CREATE POLICY scope ON koder_id.identity_link
    USING (user_id = NULLIF(current_setting('app.current_user_id', true), '')::bigint)
    WITH CHECK (user_id = NULLIF(current_setting('app.current_user_id', true), '')::bigint);
CREATE POLICY crossing ON koder_id.identity_link TO koder_admin USING (true) WITH CHECK (true);
CREATE POLICY jobs ON koder_id.identity_link TO koder_jobs USING (true) WITH CHECK (true);
GRANT SELECT, INSERT, DELETE ON koder_id.identity_link TO koder_app, koder_admin;
GRANT SELECT, DELETE ON koder_id.identity_link TO koder_jobs;
