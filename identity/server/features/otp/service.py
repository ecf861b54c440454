from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace

import pyotp

from identity import errors
from identity.scopes import parse_scopes
from identity.server.access.cached import CachedFacts
from identity.server.access.caller import Caller
from identity.server.access.caller_transaction import CallerTransaction
from identity.server.access.derivation import Wanted
from identity.server.access.gate import Gate
from identity.server.access.targets import Personal
from identity.server.directory import minting
from identity.server.directory.revocation import revoke_matching
from identity.server.directory.tokens import Token
from identity.server.directory.users import get_user
from identity.server.features.otp import codes, parsing, rows
from identity.server.features.otp.codes import CODE_LIFE, Codes, WrongCode
from identity.server.features.otp.gateway import Gateway
from identity.server.features.otp.parsing import Method, Proof
from identity.server.features.otp.rows import Factor
from identity.server.stores.postgres.sql import new_id

DEFAULT_LIFE = 12 * 3600
ISSUER = "Identity"


class Otps:
    def __init__(self, gate: Gate, cached: CachedFacts, codes: Codes, gateway: Gateway) -> None:
        self._gate, self._cached, self._codes, self._gateway = gate, cached, codes, gateway

    def get(self, caller: Caller, user_id: int) -> tuple[list[Factor], int]:
        """Returns the confirmed factors, and how many recovery codes are left."""
        with self._gate.read(caller, Personal(user_id)) as tx:
            return list(rows.confirmed(tx).values()), codes.recovery_codes_left(tx)

    def enroll_totp(self, caller: Caller, proof: Proof | None) -> tuple[Factor, str, str]:
        """Starts a TOTP enrolment. Returns the enrolment, its secret, and the secret as a URI."""
        with self._as_person(caller) as tx:
            factor, secret = self._codes.with_totp_secret(self._new_enrolment(tx, "totp", proof))
            rows.start_enrolment(tx, factor)
            handle = get_user(tx, tx.user_id).handle
        return factor, secret, pyotp.TOTP(secret).provisioning_uri(name=handle, issuer_name=ISSUER)

    def enroll_phone(self, caller: Caller, text: str, region_code: str, proof: Proof | None) -> Factor:
        number = parsing.phone_number(text, region_code)
        with ExitStack() as sending:
            with self._as_person(caller) as tx:
                sending.enter_context(self._gateway.slot())
                factor = replace(self._new_enrolment(tx, "phone", proof), phone_number=number)
                self._gateway.count_send(factor)
                rows.start_enrolment(tx, factor)
                code = self._codes.new_phone_code(tx, factor)
            self._gateway.post(factor, code)
        return factor

    def send_phone_code(self, caller: Caller) -> float:
        """Sends a code to the confirmed phone. Returns when the code expires."""
        with ExitStack() as sending:
            with self._as_person(caller) as tx:
                sending.enter_context(self._gateway.slot())
                if not (factor := rows.confirmed(tx).get("phone")):
                    raise codes.no_factor("phone")
                self._gateway.count_send(factor)
                code = self._codes.new_phone_code(tx, factor)
            self._gateway.post(factor, code)
        return tx.now + CODE_LIFE

    def confirm(self, caller: Caller, proof: Proof) -> tuple[Factor, list[str]]:
        """Confirms an enrolment. Returns the factor and, for the user's first factor, the recovery codes."""
        _require_factors_method(proof.method, "proof.method")
        with self._as_person(caller) as tx:
            existing, enrolments = rows.confirmed(tx), rows.enrolments(tx)
            if not (factor := enrolments.get(proof.method)):
                raise errors.FailedPrecondition(
                    "NO_ENROLMENT", f"no {proof.method} enrolment is open; start one first"
                )
            self._codes.spend(tx, proof, enrolments)
            rows.keep_only(tx, list((existing | {factor.method: factor}).values()))
            tx.update("otp_factor", factor.key, {"expires_unix": None})
            if replaced := existing.get(factor.method):
                tx.record("delete", "otp_factor", replaced.id, method=factor.method)
            tx.record("create", "otp_factor", factor.id, method=factor.method)
            return factor, [] if existing else self._codes.new_recovery_codes(tx)

    def verify(
        self, caller: Caller, proof: Proof, name: str, scope_texts: Sequence[str], ttl: float | None
    ) -> tuple[Token, str]:
        """Exchanges a code for a token with a second factor. Returns the token and its secret."""
        asked = parse_scopes(scope_texts, self._cached.resources(), "token_scopes") if scope_texts else None
        ttl = minting.checked_ttl(ttl)
        with self._as_person(caller) as tx:
            wanted = Wanted(
                owner_id=tx.user_id,
                scopes=asked or tx.credential.scopes,
                default_life=DEFAULT_LIFE,
                ttl=ttl,
                second_factor_proved=True,
                strict=True,
            )
            token = minting.derive(tx, wanted)  # First, so that a refusal does not use the code up.
            self._codes.spend(tx, proof, rows.confirmed(tx))
            return token.issue(name or "second factor")

    def remove(self, caller: Caller, method: Method, proof: Proof) -> None:
        _require_factors_method(method, "method")
        with self._as_person(caller) as tx:
            existing = rows.confirmed(tx)
            if method not in existing:
                raise errors.not_found()
            self._codes.spend(tx, proof, existing)
            tx.record("delete", "otp_factor", existing.pop(method).id, method=method)
            rows.keep_only(tx, list(existing.values()))
            if not existing:
                codes.drop_recovery_codes(tx)

    def renew_recovery_codes(self, caller: Caller, proof: Proof) -> list[str]:
        with self._as_person(caller) as tx:
            existing = rows.confirmed(tx)
            self._codes.spend(tx, proof, existing)
            rows.keep_only(
                tx, list(existing.values())
            )  # A stolen recovery code may have opened an enrolment.
            return self._codes.new_recovery_codes(tx)

    def reset(self, caller: Caller, user_id: int) -> None:
        with self._gate.write(caller, Personal(user_id)) as tx:
            if user_id == tx.actor_id:
                raise errors.FailedPrecondition(
                    "OWN_FACTORS", "remove your own factors with a code, or ask another operator"
                )
            rows.keep_only(tx, [])
            codes.drop_recovery_codes(tx)
            codes.forget_failures(tx)
            tx.record("delete", "otp_factors", user_id)
            revoke_matching(tx, user_id, "second_factor", "factors reset")

    def _new_enrolment(self, tx: CallerTransaction, method: Method, proof: Proof | None) -> Factor:
        # Only a code proves an existing factor. A token's second_factor is inherited, and may be old.
        if existing := rows.confirmed(tx):
            if proof is None:
                raise errors.PermissionDenied("PROOF_REQUIRED", "give a code of a present factor in proof")
            self._codes.spend(tx, proof, existing)
        return Factor(tx.user_id, new_id(), method, tx.now, tx.now + CODE_LIFE)

    @contextmanager
    def _as_person(self, caller: Caller) -> Iterator[CallerTransaction]:
        """Opens a write transaction, refusing service accounts and operator overrides.

        A wrong code fails the call only after the commit, so that the attempt stays counted.
        """
        wrong = None
        with self._gate.write(caller) as tx:
            if tx.override or get_user(tx, tx.user_id).service_org_id:
                raise errors.PermissionDenied(
                    "NOT_A_PERSON", "a service account or an operator override can have no second factor"
                )
            try:
                yield tx
            except WrongCode as error:
                wrong = error
        if wrong:
            raise wrong


def _require_factors_method(method: Method, field: str) -> None:
    if method == "recovery_code":
        raise errors.invalid(field, "be OTP_METHOD_PHONE or OTP_METHOD_TOTP")
