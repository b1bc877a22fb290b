"""The WebSocket routes, and how each of them opens and closes."""

from collections.abc import Awaitable, Callable
from contextlib import suppress

from streamfe.protocol import ERRORS, encode_text
from streamfe_server.core.query import Query, SubscriptionQuery
from streamfe_server.core.service import Disconnected, Service, report
from streamfe_server.core.subscription import announce, follow
from streamfe_server.ingest import twilio
from streamfe_server.ingest.websocket import Socket, stream
from streamfe_server.web.access import check_token, check_twilio_signature

_SUBSCRIPTIONS = "/v1/streams/"

_Handler = Callable[[Socket, Service], Awaitable[None]]


def handler_for(path: str) -> _Handler | None:
    if path.startswith(_SUBSCRIPTIONS):
        return _subscription
    twilio_routes = dict.fromkeys(("/v1/twilio", "/v1/twilio/"), twilio.call)
    return {"/v1/stream": stream, "/v1/streams": _announcements, **twilio_routes}.get(path)


async def serve(socket: Socket, service: Service, handler: _Handler) -> None:
    """Run a handler. However it ends, the client hears why."""
    with suppress(Disconnected):
        await socket.accept()  # a browser cannot read why a handshake failed, so errors come after
        try:
            check = check_twilio_signature if handler is twilio.call else check_token
            check(socket.request, service.settings)
            await handler(socket, service)
        except Disconnected:
            return
        except Exception as error:
            problem = report(error, socket.request.scope["path"], socket.address)
            await socket.send(encode_text("error", **problem))
            await socket.close(ERRORS[problem["code"]].close_code, problem["code"])
        else:
            await socket.close()


async def _announcements(socket: Socket, service: Service) -> None:
    Query.parse(socket.request.query_params.multi_items())  # it takes no parameters
    await announce(service, socket)


async def _subscription(socket: Socket, service: Service) -> None:
    name = socket.request.scope["path"].removeprefix(_SUBSCRIPTIONS)
    query = SubscriptionQuery.parse(socket.request.query_params.multi_items())
    await follow(service, name, query, socket)
