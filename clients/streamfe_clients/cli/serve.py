"""`streamfe serve`: the WebSocket service."""

from pathlib import Path
from typing import Annotated, Any

import typer

from streamfe.errors import OptionError
from streamfe_clients.cli.options import (
    Channel,
    Device,
    Mic,
    Preset,
    ReferenceChannel,
    Settings,
    parse_settings,
    with_echo_cancelled,
)
from streamfe_server import defaults

_ACCESS, _LIMITS, _SCALE = "Access", "Limits, per worker", "Scale and logs"
_Names = list[str] | None


def _flag(text: str, default: object = False, panel: str | None = None, **more: Any) -> Any:
    # A default is only shown. As the flag's value, it would override the environment variable.
    shown = False if default is False else str(default)
    return typer.Option(help=text, show_default=shown, rich_help_panel=panel, **more)


def serve(
    context: typer.Context,
    host: Annotated[str | None, _flag("The address to listen on.", defaults.HOST)] = None,
    port: Annotated[int | None, _flag("0 takes any free port.", defaults.PORT)] = None,
    model: Annotated[
        _Names, _flag("Offer a .sfm, .sfd, .sfc or CMVN file by name.", metavar="[NAME=]PATH")
    ] = None,
    mic: Mic = False,
    device: Device = None,
    channel: Channel = None,
    reference_channel: ReferenceChannel = None,
    preset: Preset = "robust",
    settings: Settings = None,
    name: Annotated[str, typer.Option(help="The name of the microphone's stream.")] = "mic",
    state: Annotated[Path | None, _flag("Keep the microphone's adaptation in this file.")] = None,
    token: Annotated[
        _Names, _flag("Require this bearer token.", panel=_ACCESS, metavar="TOKEN")
    ] = None,
    no_auth: Annotated[
        bool,
        typer.Option(
            "--no-auth", help="Go beyond loopback with no token.", rich_help_panel=_ACCESS
        ),
    ] = False,
    twilio_auth_token: Annotated[
        _Names, _flag("Take only calls that are signed with this.", panel=_ACCESS, metavar="TOKEN")
    ] = None,
    public_url: Annotated[
        str | None, _flag("The server as Twilio dials it.", panel=_ACCESS, metavar="URL")
    ] = None,
    allow_origin: Annotated[
        _Names, _flag("Admit this site's pages.", panel=_ACCESS, metavar="URL")
    ] = None,
    allow_host: Annotated[
        _Names, _flag("Answer to this host name.", panel=_ACCESS, metavar="NAME")
    ] = None,
    tls_cert: Annotated[Path | None, _flag("A PEM certificate chain.", panel=_ACCESS)] = None,
    tls_key: Annotated[Path | None, _flag("Its private key.", panel=_ACCESS)] = None,
    max_streams: Annotated[
        int | None, _flag("Streams at once.", defaults.MAX_STREAMS, _LIMITS)
    ] = None,
    max_subscribers: Annotated[
        int | None, _flag("Subscribers at once.", defaults.MAX_SUBSCRIBERS, _LIMITS)
    ] = None,
    max_uploads: Annotated[
        int | None, _flag("Uploads at once.", defaults.MAX_UPLOADS, _LIMITS)
    ] = None,
    max_message_bytes: Annotated[
        int | None, _flag("One message.", defaults.MAX_MESSAGE_BYTES, _LIMITS)
    ] = None,
    max_upload_bytes: Annotated[
        int | None, _flag("One upload.", defaults.MAX_UPLOAD_BYTES, _LIMITS)
    ] = None,
    max_upload_seconds: Annotated[
        float | None, _flag("Its audio.", defaults.MAX_UPLOAD_SECONDS, _LIMITS)
    ] = None,
    max_held_frames: Annotated[
        int | None, _flag("Held until flush.", defaults.MAX_HELD_FRAMES, _LIMITS)
    ] = None,
    backlog_frames: Annotated[
        int | None, _flag("How far a subscriber lags.", defaults.BACKLOG_FRAMES, _LIMITS)
    ] = None,
    idle_seconds: Annotated[
        float | None, _flag("A client sends nothing.", defaults.IDLE_SECONDS, _LIMITS)
    ] = None,
    stall_seconds: Annotated[
        float | None, _flag("A client reads nothing.", defaults.STALL_SECONDS, _LIMITS)
    ] = None,
    drain_seconds: Annotated[
        float | None, _flag("From SIGTERM to exit.", defaults.DRAIN_SECONDS, _LIMITS)
    ] = None,
    workers: Annotated[
        int | None, _flag("Named streams then need --redis.", defaults.WORKERS, _SCALE)
    ] = None,
    redis: Annotated[
        str | None, _flag("Share named streams through Redis.", panel=_SCALE, metavar="URL")
    ] = None,
    check_audio: Annotated[
        str | None,
        _flag("Look for problems in: published, all or none.", defaults.CHECK_AUDIO, _SCALE),
    ] = None,
    log_level: Annotated[
        str | None, _flag("info, warning or error.", defaults.LOG_LEVEL, _SCALE)
    ] = None,
    log_format: Annotated[
        str | None, _flag("text, json or auto.", defaults.LOG_FORMAT, _SCALE)
    ] = None,
) -> None:
    """Run the service. With --mic, publish this machine's microphone as the stream "mic".

    Flags other than the microphone's are also environment variables, such as STREAMFE_TOKEN.
    """
    for_microphone = device or (channel, reference_channel) != (None, None) or settings or state
    if not mic and (for_microphone or preset != "robust" or name != "mic"):
        raise OptionError(
            "--device, --channel, --reference-channel, --preset, --set, --name and --state go "
            "with --mic; a client chooses its own preset when it connects"
        )

    from streamfe_server import run
    from streamfe_server.settings import Settings as ServerSettings
    from streamfe_server.settings import load_settings

    flags = {flag: context.params[flag] for flag in ServerSettings.model_fields}
    server = load_settings(**{**flags, "no_auth": no_auth or None})
    if not mic:
        run(server)
        return

    from streamfe_clients.microphone import Microphone
    from streamfe_server.source import Source

    options = with_echo_cancelled(parse_settings(settings), reference_channel)
    with Microphone(device, channel=channel, reference_channel=reference_channel) as microphone:
        run(server, Source(microphone, preset, options, state, name))
