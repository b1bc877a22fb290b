"""Who may come in.

A browser lets any web page open a WebSocket to any address, and a page that controls its own
DNS can point its name at this machine. So Origin is checked always, and Host wherever its right
values are known. Without that, a foreign page could listen to the microphone.
"""

import base64
import hmac
import re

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


def _among(secret: bytes, offers: list[str]) -> bool:
    return any(hmac.compare_digest(secret, offer.encode(errors="replace")) for offer in offers)


def _without_port(host: str) -> str:
    return re.sub(r":\d*$", "", host).strip("[]")
