"""Who may come in.

A browser lets any web page open a WebSocket to any address, and a page that controls its own
DNS can point its name at this machine. So Origin is checked always, and Host wherever its right
values are known. Without that, a foreign page could listen to the microphone.
"""

import base64
import hmac
import re
from collections.abc import Iterator

from starlette.requests import HTTPConnection

from streamfe.protocol import ServiceError
from streamfe_server.settings import Settings, is_loopback


def check_site(connection: HTTPConnection, settings: Settings) -> None:
    host = connection.headers.get("host", "").lower()
    name = _without_port(host)
    allowed = {_without_port(entry.lower()) for entry in settings.allow_host}
    if (settings.on_loopback or allowed) and not (is_loopback(name) or name in allowed):
        raise ServiceError(
            "forbidden", f"this server does not answer to {name[:100]!r}: see --allow-host"
        )
    origin = connection.headers.get("origin", "").lower()
    if origin and origin not in (f"http://{host}", f"https://{host}", *settings.allow_origin):
        raise ServiceError(
            "forbidden", f"pages of {origin[:100]!r} may not use this server: see --allow-origin"
        )


def check_token(connection: HTTPConnection, settings: Settings) -> None:
    if not settings.token:
        return
    scheme, _, value = connection.headers.get("authorization", "").partition(" ")
    offers = [value.strip()] if scheme.lower() == "bearer" else []
    subprotocols = connection.scope.get("subprotocols", [])
    for token in settings.token:
        secret = token.get_secret_value().encode()
        encoded = b"bearer." + base64.urlsafe_b64encode(secret).rstrip(b"=")
        if _among(secret, offers) or _among(encoded, subprotocols):
            return
    offered = offers or any(name.startswith("bearer.") for name in subprotocols)
    problem = "the token is wrong" if offered else "this server needs a token"
    raise ServiceError("unauthorized", f"{problem}: send `Authorization: Bearer TOKEN`")


def check_twilio_signature(connection: HTTPConnection, settings: Settings) -> None:
    """Twilio cannot send our token. It signs the URL that it dialled."""
    if not settings.twilio_auth_token:
        if settings.token:
            raise ServiceError(
                "unauthorized", "this server needs a token, so calls need --twilio-auth-token"
            )
        return
    signature = connection.headers.get("x-twilio-signature", "")
    algorithm = connection.headers.get("x-twilio-webhooks-signature-settings", "")
    digest = "sha256" if "HMAC_SHA256" in algorithm else "sha1"
    for token in settings.twilio_auth_token:
        for url in _dialled_urls(connection, settings):
            signed = hmac.digest(token.get_secret_value().encode(), url.encode(), digest)
            if _among(base64.b64encode(signed), [signature]):
                return
    raise ServiceError(
        "unauthorized",
        f"X-Twilio-Signature is {'wrong' if signature else 'missing'}: check --twilio-auth-token, "
        "and behind a proxy --public-url",
    )


def _dialled_urls(connection: HTTPConnection, settings: Settings) -> Iterator[str]:
    """The spellings that the URL may have had outside any proxy."""
    headers = connection.headers
    if settings.public_url:
        host, slash, prefix = settings.public_url.partition("://")[2].partition("/")
        prefix = slash + prefix
    else:
        host = headers.get("x-forwarded-host", headers.get("host", "")).partition(",")[0].strip()
        prefix = headers.get("x-forwarded-prefix", "")
    bare = re.sub(r":\d*$", "", host)
    path = prefix.rstrip("/") + connection.scope["path"].rstrip("/")
    for scheme in ("wss", "ws"):
        for place in (host, bare, f"{bare}:443"):
            yield from (f"{scheme}://{place}{path}{end}" for end in ("", "/"))


def _among(secret: bytes, offers: list[str]) -> bool:
    return any(hmac.compare_digest(secret, offer.encode(errors="replace")) for offer in offers)


def _without_port(host: str) -> str:
    return re.sub(r":\d*$", "", host).strip("[]")
