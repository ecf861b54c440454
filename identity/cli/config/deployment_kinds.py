"""The sections that only an operator manages. The checks are the server's own."""

from collections.abc import Collection, Iterable
from typing import Any

from identity import errors
from identity.cli.config.kind import Ids, Kind, Values
from identity.cli.config.server import RESOURCE, Name, Server, issuer_names
from identity.scopes import RESOURCES as BUILT_IN
from identity.server.access.jwts import checked_audience
from identity.server.features.rate_limits import service as buckets
from identity.server.features.resources import service as resources
from identity.server.features.sign_in import issuers
from identity.server.features.sso import clients
from identity.server.primitives.normalize import slug
from identity.v1 import (
    rate_limit_pb2,
    resource_pb2,
    sign_in_pb2,
    sso_pb2,
)


def resources_in(scopes: Iterable[str]) -> list[Name]:
    return [Name(RESOURCE, scope.split(":")[1]) for scope in scopes if ":" in scope]


class _Resources(Kind):
    def existing(self, server: Server, parent: Ids) -> Iterable[Any]:
        return (each for each in super().existing(server, parent) if not each.built_in)


def _resource(values: Values) -> Values:
    if (name := resources.checked_name(values["name"])) in BUILT_IN:
        raise errors.invalid("name", "not be that of a built-in resource")
    return {"name": name}


RESOURCES = _Resources(
    section="resources",
    noun="resource",
    shape=resource_pb2.RegisterResourceRequest,
    key=("name",),
    check=_resource,
    defines=lambda values: [Name(RESOURCE, values["name"])],
    fixed=("description",),
    limit=resources.MAX_REGISTERED,
    list_rpc="Resource/ListResources",
    create_rpc="Resource/RegisterResource",
    delete_rpc="Resource/UnregisterResource",
    id_in_request="name",
    id_in_message="name",
)


class _Issuers(Kind):
    def existing(self, server: Server, parent: Ids) -> Iterable[Any]:
        return (each for each in server.issuers if not each.preset)

    def request(self, server: Server, parent: Ids, values: Values) -> Values:
        if values["issuer"] in (issuers.DEV_ISSUER, *(each.issuer for each in server.issuers if each.preset)):
            raise errors.invalid("issuer", "not be one that AUTH_PROVIDER sets")
        return values

    def wanted(self, before: Values, values: Values, managed: Collection[str]) -> Values:
        wanted = super().wanted(before, values, managed)
        if values["jwks"] or values["jwks_url"]:  # Either takes the place of the other.
            wanted |= {"jwks": values["jwks"], "jwks_url": values["jwks_url"]}
        else:  # The URL that discovery found is no difference.
            wanted["jwks_url"] = before["jwks_url"]
        return wanted if wanted["sign_up"] == sign_in_pb2.SIGN_UP_ON else wanted | {"sign_up_claims": {}}


def _issuer(values: Values) -> Values:
    asked = values | {"name": values["issuer"], "sign_up": values["sign_up"] == sign_in_pb2.SIGN_UP_ON}
    del asked["issuer"]
    issuer = issuers.checked_issuer(issuers.Issuer(**asked))
    normalized = {name: getattr(issuer, name) for name in ("audiences", "jwks", "ca_pem")}
    return normalized | {"sign_up": values["sign_up"] or sign_in_pb2.SIGN_UP_BY_SETTING}


ISSUERS = _Issuers(
    section="issuers",
    noun="issuer",
    shape=sign_in_pb2.TrustIssuerRequest,
    key=("issuer",),
    check=_issuer,
    defines=lambda values: issuer_names(values["issuer"], values["workloads"]),
    fixed=("workloads",),
    limit=issuers.MAX_ISSUERS,
    list_rpc="SignIn/ListTrustedIssuers",
    create_rpc="SignIn/TrustIssuer",
    delete_rpc="SignIn/DistrustIssuer",
    id_in_request="issuer",
    id_in_message="issuer",
)


class _SsoClients(Kind):
    def remarks(self, reply: Any) -> dict[str, str]:
        if not isinstance(reply, sso_pb2.CreateSsoClientResponse):
            return {}
        shown = {"client_id": reply.client.client_id}
        if reply.secret:
            return shown | {"secret": reply.secret}
        lost = {"warning": "the reply with the secret was lost; call RotateSsoClientSecret for another"}
        return shown if reply.client.public else shown | lost


def _sso_client(values: Values) -> Values:
    clients.check_nonce_optional(values["nonce_optional"], values["public"])
    return {
        "redirect_uris": clients.checked_uris(values["redirect_uris"]),
        "allowed_scopes": clients.checked_scopes(values["allowed_scopes"], None),
        "audience": checked_audience(values["audience"]),
    }


SSO_CLIENTS = _SsoClients(
    section="sso_clients",
    noun="SSO client",
    shape=sso_pb2.CreateSsoClientRequest,
    key=("display_name",),
    check=_sso_client,
    uses={"allowed_scopes": resources_in},
    fixed=("audience", "public"),
    limit=clients.MAX_CLIENTS,
    list_rpc="SsoRegistry/ListSsoClients",
    create_rpc="SsoRegistry/CreateSsoClient",
    update_rpc="SsoRegistry/UpdateSsoClient",
    delete_rpc="SsoRegistry/DeleteSsoClient",
    id_in_request="client_id",
    id_in_message="client_id",
    resource_field="client",
)


def _bucket(values: Values) -> Values:
    buckets.checked_columns(values | {"window": values["window"].total_seconds()}, "")
    return {"name": slug(values["name"], "name")}


BUCKETS = Kind(
    section="rate_limit_buckets",
    noun="bucket",
    shape=rate_limit_pb2.CreateRateLimitBucketRequest,
    key=("name",),
    check=_bucket,
    limit=buckets.MAX_BUCKETS,
    list_rpc="RateLimit/ListRateLimitBuckets",
    create_rpc="RateLimit/CreateRateLimitBucket",
    update_rpc="RateLimit/UpdateRateLimitBucket",
    delete_rpc="RateLimit/DeleteRateLimitBucket",
    id_in_request="bucket_id",
    resource_field="bucket",
)


DEPLOYMENT = (RESOURCES, ISSUERS, SSO_CLIENTS, BUCKETS)
